import type { PacketResults } from './packet-results.ts';

const BUCKET_MS = 60_000;
const BUCKETS = 10;
/** How long, and within how many ms, a delay must stand still to be called flat. */
const FLAT_FOR_MS = 2000;
const FLAT_WITHIN_MS = 4;

/**
 * Tracks the least one-way delay of the last ten minutes: the path's own, plus the offset between the two
 * clocks.
 */
export class BaseDelay {
  value = Number.POSITIVE_INFINITY;
  /** The least delay of each minute, newest first. */
  private minima: number[] = [];
  private bucketEnd = Number.NEGATIVE_INFINITY;
  private flatSince = 0;
  private flatLow = Number.NaN;
  private flatHigh = Number.NaN;

  note(results: PacketResults, index: number): void {
    const now = results.sent[index] as number;
    const delay = (results.arrivals[index] as number) - now;
    if (Number.isNaN(delay)) return;
    if (now >= this.bucketEnd) {
      this.bucketEnd = now + BUCKET_MS;
      this.minima = [delay, ...this.minima.slice(0, BUCKETS - 1)];
      this.value = Math.min(...this.minima);
    }
    if (delay >= (this.minima[0] as number)) return;
    this.minima[0] = delay;
    this.value = Math.min(this.value, delay);
  }

  /**
   * Makes a delay the new base if it stays flat while the sender holds back. A queue would have drained, so
   * the cause is a longer route or a step in a clock.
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
