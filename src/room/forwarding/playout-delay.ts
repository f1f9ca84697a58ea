import type { Timeline, Timer } from '../../base/timeline.ts';
import { NO_PLAYOUT_DELAY } from '../../leg/send/outgoing-packet.ts';

/** A loss shows only when the next packet comes, which may be a frame later. */
const DETECTION_MS = 50;
/** Above this loss the NACK or its answer is often lost too, so the delay allows for a second try. */
const HEAVY_LOSS = 0.06;
/** Loss is steady once NACKs have come in this many periods of this length, each counting less as it ages. */
const STEADY = { periods: 3, periodMs: 500, memoryMs: 5000 };
/** Each rise in the delay stops the picture for that long, so it rises by at most this much in a period. */
const STEP_MS = 70;
/** The delay is withdrawn after this long without a NACK. */
const QUIET_MS = 15_000;
/** A receiver keeps a delay until it is sent another, so a delay of 0 is sent for both this long and this often. */
const WITHDRAWAL = { ms: 3000, packets: 30 };

/**
 * Asks a receiver that keeps losing packets to hold its video for as long as a retransmission takes. A
 * browser sizes its jitter buffer for jitter alone, so otherwise each loss stops the picture until it is
 * repaired.
 */
export class PlayoutDelay {
  private periods = 0;
  private countedAt = Number.NEGATIVE_INFINITY;
  private packetsAtWithdrawal = 0;
  private readonly timer: Timer;

  /** `stream.playoutDelay` is what the route's packets ask for, in ms. */
  constructor(
    private readonly timeline: Timeline,
    private readonly congestion: { readonly backgroundLoss: number; readonly maxPlayoutDelay: number },
    private readonly stream: { playoutDelay: number; readonly packets: number },
  ) {
    this.timer = timeline.timer(() => this.expire());
  }

  /**
   * Takes the receiver's round trip, and how long the source takes to repair what is lost on its way to Weir.
   */
  noteNack(roundTrip: number, sourceRepairTime = 0): void {
    const { stream } = this;
    const { backgroundLoss, maxPlayoutDelay: most } = this.congestion;
    const elapsed = this.timeline.now - this.countedAt;
    if (elapsed < STEADY.periodMs) return;
    this.countedAt = this.timeline.now;
    this.periods = 1 + this.periods * Math.exp(-elapsed / STEADY.memoryMs);
    if (this.periods < STEADY.periods || (most === 0 && stream.playoutDelay <= 0)) return;
    const repairTime = Math.max(sourceRepairTime, (backgroundLoss > HEAVY_LOSS ? 2 : 1) * roundTrip);
    const present = Math.max(0, stream.playoutDelay);
    const wanted = Math.min(present + STEP_MS, Math.round(repairTime + DETECTION_MS));
    // It does not follow the round trip down, since each change disturbs the picture's pace.
    stream.playoutDelay = Math.min(most, Math.max(present, wanted));
    this.timer.after(QUIET_MS);
  }

  /** Has the receiver forget any delay that it was asked for. */
  withdraw(): void {
    this.stream.playoutDelay = 0;
    this.packetsAtWithdrawal = this.stream.packets;
    this.timer.after(WITHDRAWAL.ms);
  }

  close(): void {
    this.timer.cancel();
  }

  private expire(): void {
    const { stream } = this;
    if (stream.playoutDelay > 0) this.withdraw();
    else if (stream.packets - this.packetsAtWithdrawal < WITHDRAWAL.packets) this.timer.after(WITHDRAWAL.ms);
    else stream.playoutDelay = NO_PLAYOUT_DELAY;
  }
}
