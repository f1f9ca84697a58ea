import { type Sequence, sequenceDistance } from '../../../wire/numbers.ts';

/** At its fastest, a replay would send the history in this many ms, beside the live packets that join it. */
const CATCH_UP_MS = 1000;
/** A short history goes at this many bytes per ms, 2 Mbit/s, and so takes less time. */
const LEAST_RATE = 250;
/**
 * After the key frame, a replay starts at this share of its fastest rate, and doubles that at this interval.
 * A narrow path then shows before it is flooded.
 */
const SLOW_START = { share: 1 / 8, doublingMs: 200 };
/**
 * A path is full if it loses more than this share of so many packets, in so many separate gaps. One long gap
 * is an outage.
 */
const OVERFLOW = { loss: 0.2, packets: 32, gaps: 4 };
/** A replay then stops for this many ms, to let the repairs through, and goes on at this share of its rate. */
const BACK_OFF = { ms: 800, factor: 1 / 4 };
/** The repairs are spread out, or they would overflow the path in turn. */
const RESENDS = { everyMs: 10, burst: 12 };

/**
 * How fast one replay may go. Congestion control limits it further, but only per-packet feedback tells that
 * in time. So the receiver's NACKs count here.
 */
export class CatchUpRate {
  /** How many bytes may be sent now. */
  budget = 0;
  private share = SLOW_START.share;
  private hasOverflowed = false;
  private restMs = 0;
  private resentUntil = Number.NEGATIVE_INFINITY;
  /** The highest packet asked for, and how many packets and gaps have been since `from`. */
  private asked: { from: Sequence; highest: Sequence; count: number; gaps: number } | undefined;

  constructor(private readonly backlog: number) {}

  /** `liveBytes` have joined the history in the last `ms`. */
  advance(ms: number, liveBytes: number, isInKeyFrame: boolean): void {
    this.restMs -= ms;
    if (this.restMs > 0) return;
    const fastest = Math.max(this.backlog / CATCH_UP_MS, LEAST_RATE);
    this.budget = Math.min(0, this.budget) + liveBytes + ms * fastest * (isInKeyFrame ? 1 : this.share);
    if (isInKeyFrame || this.hasOverflowed) return;
    this.share = Math.min(1, this.share * 2 ** (ms / SLOW_START.doublingMs));
  }

  /** Returns those of the packets that may be resent now. The receiver asks for the rest again. */
  onNack(sequences: readonly Sequence[], now: number): readonly Sequence[] {
    for (const sequence of sequences) {
      this.asked ??= { from: sequence, highest: sequence, count: 0, gaps: 0 };
      const { asked } = this;
      const step = sequenceDistance(sequence, asked.highest);
      if (step <= 0) continue;
      if (step > 1) asked.gaps++;
      asked.highest = sequence;
      asked.count++;
      const span = sequenceDistance(sequence, asked.from);
      if (span < OVERFLOW.packets || asked.gaps < OVERFLOW.gaps) continue;
      if (asked.count > OVERFLOW.loss * span && this.restMs <= 0) this.backOff();
      asked.from = sequence;
      asked.count = asked.gaps = 0;
    }
    if (!this.hasOverflowed) return sequences;
    this.resentUntil = Math.max(this.resentUntil, now - RESENDS.burst * RESENDS.everyMs);
    const allowed = sequences.slice(0, Math.floor((now - this.resentUntil) / RESENDS.everyMs));
    this.resentUntil += allowed.length * RESENDS.everyMs;
    return allowed;
  }

  private backOff(): void {
    this.hasOverflowed = true;
    this.share *= BACK_OFF.factor;
    this.restMs = BACK_OFF.ms;
    this.budget = 0;
  }
}
