const WINDOW_MS = 500;

/** The recent rate of a byte counter that is sampled now and then. */
export class RateMeter {
  /** In bit/s. */
  rate = 0;
  private readonly samples: { bytes: number; time: number }[] = [];

  sample(bytes: number, time: number): void {
    const { samples } = this;
    samples.push({ bytes, time });
    while ((samples[1]?.time ?? time) <= time - WINDOW_MS) samples.shift();
    const [oldest] = samples;
    if (oldest && time > oldest.time) this.rate = (8000 * (bytes - oldest.bytes)) / (time - oldest.time);
  }
}
