const BUCKET_MS = 60_000;
const BUCKETS = 10;
/** How long, and within how many ms, a delay must stand still to be called flat. */
const FLAT_FOR_MS = 2000;
const FLAT_WITHIN_MS = 4;

/** The least one-way delay of the last ten minutes: the path's own, plus the offset between the two clocks. */
export class BaseDelay {
  value = Number.POSITIVE_INFINITY;
  private minima: number[] = [];
  private bucketEnd = Number.NEGATIVE_INFINITY;
  private flatSince = 0;
  private flatLow = Number.NaN;
  private flatHigh = Number.NaN;

  note(delay: number, now: number): void {
    if (now >= this.bucketEnd) {
      this.bucketEnd = now + BUCKET_MS;
      this.minima = [delay, ...this.minima.slice(0, BUCKETS - 1)];
      this.value = Math.min(...this.minima);
    }
    this.minima[0] = Math.min(this.minima[0] as number, delay);
    this.value = Math.min(this.value, delay);
  }

  /**
   * A queue would drain under a sender that is holding back. A delay that stands still instead is a longer
   * route or a drifting clock, and becomes the base.
   */
  watch(delay: number, holdingBack: boolean, now: number): void {
    this.flatLow = Math.min(this.flatLow, delay);
    this.flatHigh = Math.max(this.flatHigh, delay);
    const flat = holdingBack && this.flatHigh - this.flatLow <= FLAT_WITHIN_MS;
    if (flat && now - this.flatSince < FLAT_FOR_MS) return;
    if (flat) {
      this.value = this.flatLow;
      this.minima = [this.flatLow];
    }
    this.flatSince = now;
    this.flatLow = this.flatHigh = delay;
  }
}
