import type { Memory } from '../../wire/datagram.ts';
import { Concealer } from '../dsp/concealer.ts';
import { MAX_PAYLOAD } from '../format.ts';
import { type SampleQueue, toInt16 } from '../pcm.ts';
import type { PayloadDecoder, PayloadEncoder } from './codec.ts';
import { HighBand, LowBand } from './g722-adpcm.ts';

/** G.722 samples at 16 kHz. Each byte holds two samples: two bits for the high band, then six for the low. */
const RATE = 16_000;

/**
 * The even coefficients of the 24-tap quadrature mirror filter (G.722 §5.2). The odd ones are these
 * reversed.
 */
const QMF = Int16Array.of(3, -11, 12, 32, -210, 951, 3876, -805, 362, -156, 53, -11);
const TAPS = 2 * QMF.length;

/** The filter that splits a signal into two half-rate bands, and joins them again. */
class MirrorFilter {
  /** The latest outputs of the filter's two phases. */
  even = 0;
  odd = 0;
  /** The last `TAPS` inputs, stored twice over so that they can be read without wrapping. */
  private readonly history = new Int32Array(2 * TAPS);
  private oldest = 0;

  push(first: number, second: number): void {
    const { history, oldest } = this;
    history[oldest] = history[oldest + TAPS] = first;
    history[oldest + 1] = history[oldest + 1 + TAPS] = second;
    const start = (oldest + 2) % TAPS;
    let even = 0;
    let odd = 0;
    for (let i = 0; i < QMF.length; i++) {
      even += (history[start + 2 * i] as number) * (QMF[i] as number);
      odd += (history[start + 2 * i + 1] as number) * (QMF[QMF.length - 1 - i] as number);
    }
    this.oldest = start;
    this.even = even;
    this.odd = odd;
  }

  copyFrom(other: MirrorFilter): void {
    this.history.set(other.history);
    this.oldest = other.oldest;
  }
}

/** Decodes ITU-T G.722 at 64 kbit/s, the only rate that RTP carries (RFC 3551 §4.5.2). */
export class G722Decoder implements PayloadDecoder {
  readonly rate = RATE;
  private readonly low = new LowBand();
  private readonly high = new HighBand();
  private readonly filter = new MirrorFilter();
  private readonly concealer = new Concealer(RATE);

  decode({ bytes }: Memory, length: number, out: SampleQueue): boolean {
    const { filter } = this;
    const data = out.reserve(2 * length);
    for (let i = 0, at = out.length; i < length; i++) {
      const low = this.low.decode((bytes[i] as number) & 0x3f);
      const high = this.high.decode((bytes[i] as number) >> 6);
      filter.push(low + high, low - high);
      data[at++] = toSample(filter.odd);
      data[at++] = toSample(filter.even);
    }
    this.concealer.hear(data, out.length, 2 * length);
    out.length += 2 * length;
    return true;
  }

  conceal(duration: number, out: SampleQueue): void {
    this.concealer.conceal(Math.ceil((duration * RATE) / 1000), out);
  }

  /** After a gap, a decoder that starts from its smallest step size converges without a burst of noise. */
  reset(): void {
    this.low.reset();
    this.high.reset();
  }
}

function toSample(filtered: number): number {
  return Math.max(-32768, Math.min(32767, filtered >> 11)) / 32768;
}

export class G722Encoder implements PayloadEncoder {
  readonly rate = RATE;
  readonly samples: number;
  private readonly low = new LowBand();
  private readonly high = new HighBand();
  private readonly filter = new MirrorFilter();

  constructor(ptime: number) {
    this.samples = 2 * Math.floor(Math.min((Math.max(ptime, 1) * RATE) / 2000, MAX_PAYLOAD));
  }

  encode(pcm: Float32Array, { bytes }: Memory): number {
    const { filter } = this;
    const length = this.samples / 2;
    for (let i = 0; i < length; i++) {
      filter.push(toInt16(pcm[2 * i] as number), toInt16(pcm[2 * i + 1] as number));
      const low = this.low.encode((filter.odd + filter.even) >> 14);
      bytes[i] = (this.high.encode((filter.odd - filter.even) >> 14) << 6) | low;
    }
    return length;
  }

  copyFrom(other: G722Encoder): void {
    this.low.copyFrom(other.low);
    this.high.copyFrom(other.high);
    this.filter.copyFrom(other.filter);
  }
}
