import type { Memory } from '../wire/datagram.ts';
import type { SampleQueue } from './pcm.ts';

/** Turns one format's payloads into mono samples at `rate`, which it appends to `out`. */
export interface PayloadDecoder {
  readonly rate: number;
  /** The payload is `memory[0, length)`. False if it cannot be decoded. */
  decode(memory: Memory, length: number, out: SampleQueue): boolean;
  /** Decodes the copy that this payload holds of the `duration` ms before it, if the codec has such. */
  recover?(memory: Memory, length: number, duration: number, out: SampleQueue): boolean;
  /** Makes up about `duration` ms that continue the sound. */
  conceal(duration: number, out: SampleQueue): void;
  /** Forgets the sound so far, if the next payload would be decoded as following on from it. */
  reset?(): void;
  close?(): void;
}

/** Turns mono samples at `rate` into one format's payloads. */
export interface PayloadEncoder {
  readonly rate: number;
  /** Samples in each payload. */
  readonly samples: number;
  /** Writes the payload from the start of `out`, and returns its length. */
  encode(pcm: Float32Array, out: Memory): number;
}
