import type { Memory } from '../../wire/datagram.ts';
import { Concealer } from '../dsp/concealer.ts';
import { type AudioFormat, bytesPerTick, canTranscode, MAX_PAYLOAD } from '../format.ts';
import { type SampleQueue, toInt16 } from '../pcm.ts';
import type { PayloadDecoder, PayloadEncoder } from './codec.ts';
import { decodeALaw, decodeMuLaw, encodeALaw, encodeMuLaw } from './g711.ts';

/** Reads and writes one 16-bit sample of a payload. */
interface Coding {
  read(view: DataView, index: number): number;
  write(view: DataView, index: number, sample: number): void;
}

const CODINGS = new Map<string, Coding>([
  [
    'pcmu',
    {
      read: (view, index) => decodeMuLaw(view.getUint8(index)),
      write: (view, index, sample) => view.setUint8(index, encodeMuLaw(sample)),
    },
  ],
  [
    'pcma',
    {
      read: (view, index) => decodeALaw(view.getUint8(index)),
      write: (view, index, sample) => view.setUint8(index, encodeALaw(sample)),
    },
  ],
  [
    'l16',
    {
      read: (view, index) => view.getInt16(2 * index),
      write: (view, index, sample) => view.setInt16(2 * index, sample),
    },
  ],
]);

function codingOf(format: AudioFormat): Coding {
  const coding = CODINGS.get(format.codec);
  if (coding && canTranscode(format)) return coding;
  throw new Error(`Cannot transcode ${format.codec}/${format.clockRate}/${format.channels}`);
}

/** Decodes PCMU, PCMA and L16 (RFC 3551 §4.5.11, §4.5.14). Channels are averaged. */
export class SampleDecoder implements PayloadDecoder {
  readonly rate: number;
  private readonly coding: Coding;
  private readonly concealer: Concealer;

  constructor(private readonly format: AudioFormat) {
    this.rate = format.clockRate;
    this.coding = codingOf(format);
    this.concealer = new Concealer(this.rate);
  }

  decode({ view }: Memory, length: number, out: SampleQueue): boolean {
    const { codec, channels } = this.format;
    const count = length / bytesPerTick(codec, channels);
    const data = out.reserve(count);
    for (let i = 0; i < count; i++) {
      let sum = 0;
      for (let channel = 0; channel < channels; channel++)
        sum += this.coding.read(view, i * channels + channel);
      data[out.length + i] = sum / (32768 * channels);
    }
    this.concealer.hear(data, out.length, count);
    out.length += count;
    return true;
  }

  conceal(duration: number, out: SampleQueue): void {
    this.concealer.conceal(Math.ceil((duration * this.rate) / 1000), out);
  }
}

/**
 * Encodes PCMU, PCMA and L16, with the same audio in every channel. Packets are cut short at `MAX_PAYLOAD`.
 */
export class SampleEncoder implements PayloadEncoder {
  readonly rate: number;
  readonly samples: number;
  private readonly coding: Coding;

  constructor(
    private readonly format: AudioFormat,
    ptime: number,
  ) {
    this.rate = format.clockRate;
    this.coding = codingOf(format);
    const limit = MAX_PAYLOAD / bytesPerTick(format.codec, format.channels);
    this.samples = Math.floor(Math.min((Math.max(ptime, 1) * this.rate) / 1000, limit));
  }

  encode(pcm: Float32Array, { view }: Memory): number {
    const { codec, channels } = this.format;
    for (let i = 0; i < this.samples; i++) {
      const sample = toInt16(pcm[i] as number);
      for (let channel = 0; channel < channels; channel++)
        this.coding.write(view, i * channels + channel, sample);
    }
    return this.samples * bytesPerTick(codec, channels);
  }
}
