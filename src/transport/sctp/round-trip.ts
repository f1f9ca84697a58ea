const INITIAL_MS = 500;
/**
 * The least that the timeout exceeds the round trip by. The RFC's minimum of a second is too slow for a call,
 * and this still outlasts a delayed SACK.
 */
const MIN_MARGIN_MS = 300;
const MAX_MS = 10_000;

/**
 * The round-trip estimate, and the retransmission timeout that follows from it (RFC 9260 §6.3). All times are
 * in ms.
 */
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

  /**
   * Returns the timeout for a chunk that has its own timer, after that timer has expired `expiries` times.
   */
  timeoutAfter(expiries: number): number {
    return Math.min(this.timeout * 2 ** expiries, MAX_MS);
  }
}
