import type { AudioFormat } from '../format.ts';
import type { SampleRate } from '../pcm.ts';
import type { PayloadDecoder, PayloadEncoder } from './codec.ts';
import { G722Decoder, G722Encoder } from './g722.ts';
import { OpusDecoder, OpusEncoder } from './opus.ts';
import { SampleDecoder, SampleEncoder } from './sample-codec.ts';

/**
 * Makes the decoder for a format that `canTranscode` accepts. Opus decodes to `rate`, and the others to
 * their own.
 */
export function createDecoder(format: AudioFormat, rate: SampleRate): PayloadDecoder {
  if (format.codec === 'opus') return new OpusDecoder(rate);
  return format.codec === 'g722' ? new G722Decoder() : new SampleDecoder(format);
}

/**
 * Makes the encoder for a format that `canTranscode` accepts. Opus takes samples at `rate`, and the others
 * at their own.
 */
export function createEncoder(format: AudioFormat, rate: SampleRate, ptime: number): PayloadEncoder {
  if (format.codec === 'opus') return new OpusEncoder(rate, ptime);
  return format.codec === 'g722' ? new G722Encoder(ptime) : new SampleEncoder(format, ptime);
}
