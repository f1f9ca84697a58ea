/** Decoded audio is mono, from -1 to 1, in frames of this many milliseconds. */
export const FRAME = 20;

/** The rates at which audio can be mixed. libopus supports these without a resampler. */
export type SampleRate = 8000 | 12000 | 16000 | 24000 | 48000;

export function frameLength(rate: SampleRate): number {
  return (FRAME * rate) / 1000;
}

export function toInt16(sample: number): number {
  const scaled = sample * 32768;
  // The offset makes truncation round, without a branch on the sign.
  return scaled >= 32767 ? 32767 : scaled <= -32768 ? -32768 : ((scaled + 32768.5) | 0) - 32768;
}

/** A FIFO queue of samples, held in `data[0, length)`. `data` is replaced when it has to grow. */
export class SampleQueue {
  data = new Float32Array(0);
  length = 0;

  /** Makes room for `count` more samples, and returns `data`. */
  reserve(count: number): Float32Array {
    if (this.length + count > this.data.length) {
      const larger = new Float32Array(Math.ceil(1.25 * (this.length + count)));
      larger.set(this.data);
      this.data = larger;
    }
    return this.data;
  }

  append(samples: Float32Array, count: number): void {
    const data = this.reserve(count);
    const at = this.length;
    if (count === samples.length) data.set(samples, at);
    else for (let i = 0; i < count; i++) data[at + i] = samples[i] as number;
    this.length += count;
  }

  appendSilence(count: number): void {
    this.reserve(count).fill(0, this.length, this.length + count);
    this.length += count;
  }

  /** Removes the oldest `count`. */
  drop(count: number): void {
    this.data.copyWithin(0, count, this.length);
    this.length -= count;
  }

  copyFrom(other: SampleQueue): void {
    this.length = 0;
    this.append(other.data, other.length);
  }
}
