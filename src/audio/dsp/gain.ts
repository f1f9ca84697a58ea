import type { SampleRate } from '../pcm.ts';

/** A gain that takes one frame to reach its target, so that changing it makes no click. */
export class GainRamp {
  /** The gain to reach, as a linear factor. */
  target = 0;
  private current = 0;

  /** Whether the gain is zero and will stay zero. */
  get isOff(): boolean {
    return this.current === 0 && this.target === 0;
  }

  /** Scales a frame in place. */
  apply(frame: Float32Array): void {
    const { current, target } = this;
    if (current === 1 && target === 1) return;
    const step = (target - current) / frame.length;
    for (let i = 0; i < frame.length; i++) frame[i] = (frame[i] as number) * (current + step * (i + 1));
    this.current = target;
  }
}

/** -1 dBFS, which leaves room for the overshoot of a resampler or a codec. */
export const CEILING = 0.89;
/** The time constant with which the gain returns to 1, in seconds. */
const RELEASE = 0.4;

/** Keeps a mix under {@link CEILING} by turning it down at once and up again slowly. It adds no delay. */
export class Limiter {
  private gain = 1;
  private readonly recovery: number;

  constructor(rate: SampleRate) {
    this.recovery = 1 / (RELEASE * rate);
  }

  apply(frame: Float32Array): void {
    let { gain } = this;
    for (let i = 0; i < frame.length; i++) {
      const sample = frame[i] as number;
      if (gain < 1) gain += (1 - gain) * this.recovery;
      if (Math.abs(sample) * gain > CEILING) gain = CEILING / Math.abs(sample);
      frame[i] = sample * gain;
    }
    this.gain = gain > 0.9999 ? 1 : gain;
  }

  /** Whether the two limiters' gains are so close that switching between them is inaudible. */
  matches(other: Limiter): boolean {
    return Math.abs(this.gain - other.gain) < 0.01;
  }

  copyFrom(other: Limiter): void {
    this.gain = other.gain;
  }
}
