import type { ReportedCounts } from './estimator.ts';

export const BREAKERS = ['rtcp-timeout', 'media-timeout', 'congestion'] as const;
export type Breaker = (typeof BREAKERS)[number];

/** Td, which is computed with a minimum of 5 s whatever the profile (RFC 8083 §4.1). */
const MIN_INTERVAL_MS = 5000;
/** How many reports without progress make a media timeout: k (§4.2). */
const STALLED_REPORTS = 5;
const MIN_FRAME_MS = 1000;
/**
 * The congestion breaker compares the rate over this many reports with this many times a TCP flow's (§4.3).
 */
const CONGESTED_REPORTS = 3;
const TCP_FACTOR = 10;
/** How long a tripped breaker holds before a report may close it. */
const HOLD_MS = 15_000;

/** What one receiver report adds to the one before. */
export interface ReportDelta extends ReportedCounts {
  /** How many packets were sent since the last report. */
  packets: number;
  /** In ms, if known. */
  roundTrip: number | undefined;
}

/** The RTP circuit breakers (RFC 8083). They do not trip for a receiver that has not reported twice. */
export class CircuitBreakers {
  tripped: Breaker | undefined;
  private trippedAt = 0;
  private reportedAt: number | undefined;
  /** The longest time between reports. Some players report far less often than RFC 3550 requires. */
  private longestGap: number | undefined;
  private heardAt = 0;
  private warned = false;
  private stalled = { reports: 0, since: 0 };
  private period = { reports: 0, since: 0, expected: 0, lost: 0, packets: 0 };

  /** Called for any RTCP, which shows that the receiver is there. */
  hear(now: number): void {
    this.heardAt = now;
    if (this.tripped === 'rtcp-timeout' || now - this.trippedAt >= HOLD_MS) this.tripped = undefined;
  }

  /**
   * Returns the factor by which the sending rate exceeds what the congestion breaker allows, or 0 if that is
   * not yet known.
   */
  observe(report: ReportDelta, now: number): number {
    const previous = this.reportedAt;
    this.reportedAt = now;
    if (previous === undefined) return 0;
    this.longestGap = Math.max(this.longestGap ?? 0, now - previous);
    this.checkProgress(report, previous, now);
    return this.checkCongestion(report, previous, now);
  }

  /**
   * The RTCP timeout (§4.1). Time in which nothing is sent does not count, as there is nothing to report on.
   */
  checkSilence(sending: boolean, now: number): void {
    if (!sending) this.heardAt = now;
    if (this.longestGap === undefined || this.tripped) return;
    if (now - this.heardAt > 3 * Math.max(MIN_INTERVAL_MS, this.longestGap)) this.trip('rtcp-timeout', now);
  }

  private checkProgress(
    { expected, packets, roundTrip = 0 }: ReportDelta,
    previous: number,
    now: number,
  ): void {
    const { stalled } = this;
    if (expected > 0) stalled.reports = 0;
    if (expected > 0 || packets === 0) return;
    if (stalled.reports++ === 0) stalled.since = previous;
    const timeout = STALLED_REPORTS * Math.max(MIN_FRAME_MS, roundTrip);
    if (stalled.reports >= STALLED_REPORTS && now - stalled.since >= timeout) this.trip('media-timeout', now);
  }

  private checkCongestion(report: ReportDelta, previous: number, now: number): number {
    const { period } = this;
    const { roundTrip = 0 } = report;
    if (period.reports++ === 0) period.since = previous;
    for (const key of ['expected', 'lost', 'packets'] as const) period[key] += report[key];
    const elapsed = now - period.since;
    if (period.reports < CONGESTED_REPORTS || elapsed < Math.max(10 * roundTrip, MIN_INTERVAL_MS)) return 0;
    // The simplified TCP equation, in packets per ms.
    const tcp = 1 / (roundTrip * Math.sqrt((2 * period.lost) / period.expected / 3));
    this.period = { reports: 0, since: now, expected: 0, lost: 0, packets: 0 };
    // The first excessive period is only a warning, so that the controller can bring the rate down itself.
    const excess = period.packets / elapsed / (TCP_FACTOR * tcp) || 0;
    if (excess > 1 && this.warned) this.trip('congestion', now);
    this.warned = excess > 1 && !this.warned;
    return excess;
  }

  private trip(breaker: Breaker, now: number): void {
    this.tripped = breaker;
    this.trippedAt = now;
    this.stalled.reports = 0;
  }
}
