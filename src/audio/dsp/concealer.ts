import type { SampleQueue } from '../pcm.ts';
import { findPeriod, LONGEST_PERIOD, OVERLAP } from './pitch.ts';

/** Concealment keeps its volume for `HOLD` ms, and has faded to silence after `LONGEST_CONCEALMENT` ms. */
const HOLD = 10;
export const LONGEST_CONCEALMENT = 60;

/** Hides loss in a codec that cannot do so itself, by repeating the last pitch period as it fades. */
export class Concealer {
  private readonly history: Float32Array;
  private readonly overlap: number;
  private period = 0;
  /** The step between the end of the period and its start, which each repeat smooths away. */
  private seam = 0;
  /** How many samples have been concealed since the last decoded one. */
  private made = 0;

  constructor(private readonly rate: number) {
    this.history = new Float32Array(Math.ceil(((LONGEST_PERIOD + OVERLAP) * rate) / 1000));
    this.overlap = Math.floor((OVERLAP * rate) / 1000);
  }

  /**
   * Records the decoded samples `data[at, at + count)`. After a loss, it first cross-fades into them in
   * place.
   */
  hear(data: Float32Array, at: number, count: number): void {
    const { history } = this;
    const blended = this.made > 0 ? Math.min(this.overlap, count) : 0;
    for (let i = 0; i < blended; i++) {
      const made = this.next();
      data[at + i] = made + ((data[at + i] as number) - made) * (i / blended);
    }
    this.made = 0;

    const kept = Math.min(count, history.length);
    history.copyWithin(0, kept);
    for (let i = 1; i <= kept; i++) history[history.length - i] = data[at + count - i] as number;
  }

  conceal(count: number, out: SampleQueue): void {
    const { history } = this;
    if (this.made === 0) {
      const last = history.length - 1;
      this.period = findPeriod(history, history.length - this.overlap, -1, this.rate);
      this.seam = (history[last] as number) - (history[last - this.period] as number);
    }
    const data = out.reserve(count);
    for (let i = 0; i < count; i++) data[out.length++] = this.next();
  }

  private next(): number {
    const { history, period } = this;
    const phase = this.made % period;
    const elapsed = (1000 * this.made++) / this.rate;
    const gain = Math.min(1, Math.max(0, (LONGEST_CONCEALMENT - elapsed) / (LONGEST_CONCEALMENT - HOLD)));
    const smoothing = this.seam * Math.max(0, 1 - phase / this.overlap);
    return gain * ((history[history.length - period + phase] as number) + smoothing);
  }
}
