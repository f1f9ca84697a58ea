const WINDOW_MS = 500;

/**
 * Measures the recent rate of a byte counter that is sampled now and then. The counter may wrap at 32 bits.
 */
export class RateMeter {
  /** In bit/s. */
  rate = 0;
  private readonly counts: number[] = [];
  private readonly times: number[] = [];

  sample(bytes: number, time: number): void {
    const { counts, times } = this;
    counts.push(bytes | 0);
    times.push(time);
    while (times.length > 1 && (times[1] as number) <= time - WINDOW_MS) {
      counts.shift();
      times.shift();
    }
    const elapsed = time - (times[0] as number);
    if (elapsed > 0) this.rate = (8000 * ((bytes - (counts[0] as number)) >>> 0)) / elapsed;
  }
}
