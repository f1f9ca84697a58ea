import type { Ssrc } from '../numbers.ts';
import type { BitrateLimit, ReceiverEstimate } from './packets.ts';
import type { Reader } from './reader.ts';
import { clamp, type Writer } from './writer.ts';

/** The letters "REMB", which tell a REMB message from other application-layer feedback. */
export const REMB_IDENTIFIER = 0x5245_4d42;
const MAX_REMB_STREAMS = 0xff;

const LIMIT_MANTISSA_BITS = 17;
const REMB_MANTISSA_BITS = 18;
const MAX_EXPONENT = 63;
const OVERHEAD_BITS = 9;
const MAX_OVERHEAD = 2 ** OVERHEAD_BITS - 1;

export function readBitrateLimits(fci: Reader): BitrateLimit['entries'] {
  return fci.untilEnd(() => {
    const ssrc = fci.u32();
    const word = fci.u32();
    return {
      ssrc,
      bitrate: unpack(word >>> OVERHEAD_BITS, LIMIT_MANTISSA_BITS),
      overhead: word & MAX_OVERHEAD,
    };
  });
}

export function writeBitrateLimits(out: Writer, entries: BitrateLimit['entries']): void {
  for (const { ssrc, bitrate, overhead } of entries) {
    out
      .u32(ssrc)
      .u32((pack(bitrate, LIMIT_MANTISSA_BITS) << OVERHEAD_BITS) | clamp(overhead, 0, MAX_OVERHEAD));
  }
}

/** Reads a REMB message. The caller has already consumed {@link REMB_IDENTIFIER}. */
export function readEstimate(fci: Reader, ssrc: Ssrc): ReceiverEstimate {
  const word = fci.u32();
  const streams = fci.times(word >>> 24, () => fci.u32());
  return { type: 'remb', ssrc, bitrate: unpack(word & 0xff_ffff, REMB_MANTISSA_BITS), streams };
}

/**
 * Writes a REMB message. It lists at most 255 streams and leaves out the rest, because the estimate is a
 * total for all of them and cannot be split over several packets.
 */
export function writeEstimate(out: Writer, estimate: ReceiverEstimate): void {
  const streams = estimate.streams.slice(0, MAX_REMB_STREAMS);
  out.u32(REMB_IDENTIFIER).u32((streams.length << 24) | pack(estimate.bitrate, REMB_MANTISSA_BITS));
  for (const stream of streams) out.u32(stream);
}

/** Decodes a bit rate that is stored as a six-bit exponent followed by a mantissa. */
function unpack(field: number, mantissaBits: number): number {
  return (field % 2 ** mantissaBits) * 2 ** (field >> mantissaBits);
}

/** Encodes a bit rate as an exponent and a mantissa. It rounds down, so that a limit is never raised. */
function pack(bitrate: number, mantissaBits: number): number {
  let exponent = 0;
  while (exponent < MAX_EXPONENT && bitrate >= 2 ** (mantissaBits + exponent)) exponent++;
  return (exponent << mantissaBits) | clamp(Math.floor(bitrate / 2 ** exponent), 0, 2 ** mantissaBits - 1);
}
