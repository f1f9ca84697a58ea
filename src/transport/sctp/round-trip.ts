const INITIAL_MS = 500;
/** The RFC's floor of a second suits no call. This margin still outlasts a peer's delayed SACK. */
const MIN_MARGIN_MS = 300;
const MAX_MS = 10_000;

/** The round-trip estimate, and the retransmission timeout that follows from it (RFC 9260 §6.3). In ms. */
export class RoundTrip {
  smoothed: number | undefined;
  timeout = INITIAL_MS;
  private variation = 0;

  sample(time: number): void {
    const { smoothed } = this;
    this.variation =
      smoothed === undefined ? time / 2 : 0.75 * this.variation + 0.25 * Math.abs(smoothed - time);
    this.smoothed = smoothed === undefined ? time : 0.875 * smoothed + 0.125 * time;
    this.timeout = Math.min(this.smoothed + Math.max(4 * this.variation, MIN_MARGIN_MS), MAX_MS);
  }

  backOff(): void {
    this.timeout = this.timeoutAfter(1);
  }

  /** The timeout for a chunk with a timer of its own, which has expired so many times. */
  timeoutAfter(expiries: number): number {
    return Math.min(this.timeout * 2 ** expiries, MAX_MS);
  }
}
