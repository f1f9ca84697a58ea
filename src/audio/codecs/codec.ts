import type { Memory } from '../../wire/datagram.ts';
import type { SampleQueue } from '../pcm.ts';

/** Turns one format's payloads into mono samples at `rate`, which it appends to `out`. */
export interface PayloadDecoder {
  readonly rate: number;
  /** Decodes the payload in `memory[0, length)`. Returns false if it cannot be decoded. */
  decode(memory: Memory, length: number, out: SampleQueue): boolean;
  /** Decodes the payload's in-band FEC, which holds the `duration` ms before it. */
  recover?(memory: Memory, length: number, duration: number, out: SampleQueue): boolean;
  /** Synthesises about `duration` ms of audio in place of a lost packet. */
  conceal(duration: number, out: SampleQueue): void;
  /** Clears the state that the codec carries from one payload to the next. */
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
  /** Takes over the state of an encoder of the same format, if the codec has state. */
  copyFrom?(other: this): void;
}
