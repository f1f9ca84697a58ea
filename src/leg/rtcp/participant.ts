import type { Random } from '../../base/random.ts';
import { TICK, type Timeline, type Timer } from '../../base/timeline.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import { deterministicInterval, type Group, randomize, trrInterval } from './interval.ts';
import type { RtcpOutput } from './output.ts';

const NEVER = Number.NEGATIVE_INFINITY;
/**
 * How often a source with no RTCP bandwidth checks again, in ms. It may have started to send, or been
 * renegotiated.
 */
const SILENT_RECHECK = 1000;

/**
 * Returns when a wait ends. A wait of a second or more is rounded to the nearest tick, so that timers share
 * wake-ups; the mean stays the same.
 */
function after(start: number, wait: number): number {
  return wait < 10 * TICK ? start + wait : Math.round((start + wait) / TICK) * TICK;
}

/** One of Weir's own SSRCs. */
export interface LocalSource {
  readonly ssrc: Ssrc;
  /** When the source last sent RTP, or `-Infinity` if it never has. */
  readonly lastRtpAt: number;
  /** How far apart its regular reports may be, in ms, while they are empty. This works as trr-int does. */
  readonly idleInterval?: number;
  /**
   * Returns an SR or RR, then any XR, in at most `budget` bytes. It is called only for a report that is
   * really sent. It returns nothing if the source will send the report later, by `sendPostponed`.
   */
  report(budget: number): RtcpPacket[];
  /** The bytes that `report` would take now. */
  reportSize(): number;
}

/** The RTCP timing of one SSRC (RFC 8108 §5.1), with the variables of RFC 3550 §6.3 and RFC 4585 §3.4. */
export class Participant {
  /**
   * When the source last reported (`tp`), and when it next may (`tn`). Aggregation can put `tp` in the
   * future.
   */
  tp: number;
  tn: number;
  allowEarly = true;
  trrLast = NEVER;
  /**
   * The time until which trr-int suppresses regular reports. It is drawn once per report, so that no timer
   * need fire before it.
   */
  suppressedUntil = NEVER;
  readonly timer: Timer;
  private pmembers = 1;
  private lastReport = NEVER;
  private reportBeforeLast = NEVER;

  constructor(
    readonly source: LocalSource,
    private readonly timeline: Timeline,
    private readonly random: Random,
    private readonly output: RtcpOutput,
    expire: (participant: Participant) => void,
  ) {
    this.tp = this.tn = timeline.now;
    this.timer = timeline.timer(() => expire(this));
  }

  /** Whether the source counts as a sender: `we_sent` of RFC 3550 §6.3. */
  get sender(): boolean {
    return this.source.lastRtpAt > this.reportBeforeLast;
  }

  /** Whether the source has ever sent RTP or RTCP. */
  get known(): boolean {
    return this.lastReport > NEVER || this.source.lastRtpAt > NEVER;
  }

  /** When the source's next regular report is expected. */
  get due(): number {
    return Math.max(this.tn, this.suppressedUntil);
  }

  /**
   * Returns the deterministic interval Td, or `Infinity` while the source's share of the bandwidth is zero.
   */
  interval(group: Group): number {
    return deterministicInterval(this.output.description, group, this.sender, this.lastReport === NEVER);
  }

  /** Draws the interval that begins at `tp`. */
  restart(tp: number, group: Group): void {
    this.tp = tp;
    this.arm(this.draw(group), group);
  }

  /**
   * Timer reconsideration (RFC 3550 §6.3.6). Returns whether the report is due, and sets the timer again if
   * it is not.
   */
  reconsider(group: Group): boolean {
    const tn = this.draw(group);
    if (tn <= this.timeline.now) return true;
    this.arm(tn, group);
    return false;
  }

  /** Reverse reconsideration (RFC 3550 §6.3.4). */
  shrink(members: number): void {
    if (members >= this.pmembers) return;
    const { now } = this.timeline;
    const ratio = members / this.pmembers;
    this.pmembers = members;
    if (this.tn <= now) return;
    this.tn = now + ratio * (this.tn - now);
    this.tp = now + ratio * (this.tp - now);
    this.timer.at(this.tn);
  }

  /** Returns when the source would have reported, had its report not been aggregated (RFC 8108 §5.3.2 b). */
  effectiveTime(group: Group): number {
    let { tn } = this;
    for (let next = this.draw(group); next > tn; next = this.draw(group)) tn = next;
    return Math.max(Number.isFinite(tn) ? tn : this.tn, this.timeline.now);
  }

  /** Notes a regular report, which counts as sent at `tp`, and at `trrLast` for trr-int. */
  reported(tp: number, trrLast: number, group: Group): void {
    this.reportBeforeLast = this.lastReport;
    this.lastReport = this.timeline.now;
    this.allowEarly = true;
    this.trrLast = trrLast;
    const trr = Math.max(trrInterval(this.output.description), this.source.idleInterval ?? 0);
    this.suppressedUntil = trr > 0 ? after(trrLast, trr * (0.5 + this.random())) : NEVER;
    this.restart(tp, group);
    this.timer.at(this.due);
  }

  /**
   * Skips a report that trr-int suppresses (RFC 4585 §3.5.3), and sets the timer to the end of the
   * suppression.
   */
  suppressed(group: Group): void {
    this.allowEarly = true;
    this.restart(this.timeline.now, group);
    this.timer.at(this.due);
  }

  /**
   * Sets the timer to the next regular report time even during suppression, because feedback is waiting for
   * it.
   */
  wake(group: Group): void {
    if (this.tn < this.timeline.now && this.timer.deadline > this.tn) this.restart(this.timeline.now, group);
    else this.timer.at(this.tn);
  }

  /**
   * Notes an early packet, which replaces the next regular one (RFC 4585 §3.5.2 step 6). The time of the
   * skipped report is reconsidered like any other; otherwise steady feedback would take a tenth more than its
   * share.
   */
  sentEarly(group: Group): void {
    this.allowEarly = false;
    this.restart(this.effectiveTime(group), group);
  }

  /** Draws a random time for the report that follows the one at `tp`. */
  private draw(group: Group): number {
    return after(this.tp, randomize(this.interval(group), this.random));
  }

  private arm(tn: number, group: Group): void {
    this.tn = Number.isFinite(tn) ? tn : this.timeline.now + SILENT_RECHECK;
    this.pmembers = group.members;
    this.timer.at(this.tn);
  }
}
