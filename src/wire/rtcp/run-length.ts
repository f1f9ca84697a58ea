import type { RunLengthBlock } from './packets.ts';
import { check, type Reader } from './reader.ts';
import { runLength, type Writer } from './writer.ts';

const VECTOR = 0x8000;
const VECTOR_BITS = 15;
const RUN_OF_ONES = 0x4000;
const MAX_RUN = 0x3fff;

/** How many multiples of 2^thinning lie in `[begin, end)`, which may wrap (RFC 3611 §4.1). */
function reportedCount(begin: number, end: number, thinning: number): number {
  const step = 2 ** thinning;
  return Math.ceil((begin + ((end - begin) & 0xffff)) / step) - Math.ceil(begin / step);
}

/**
 * Reads a run-length block. Its chunks must cover the reported range, and only a bit vector chunk may reach
 * past the end of the range.
 */
export function readRunLength(
  body: Reader,
  type: RunLengthBlock['type'],
  typeSpecific: number,
): RunLengthBlock {
  const thinning = typeSpecific & 0x0f;
  const media = body.u32();
  const beginSequence = body.u16();
  const endSequence = body.u16();
  const count = reportedCount(beginSequence, endSequence, thinning);
  body.state.expand(count);

  const bits: boolean[] = [];
  while (bits.length < count) {
    const chunk = body.u16();
    if (chunk & VECTOR) {
      for (let mask = VECTOR >> 1; mask > 0 && bits.length < count; mask >>= 1)
        bits.push((chunk & mask) !== 0);
    } else {
      const end = bits.length + (chunk & MAX_RUN);
      check(end > bits.length && end <= count);
      while (bits.length < end) bits.push((chunk & RUN_OF_ONES) !== 0);
    }
  }
  return { type, media, thinning, beginSequence, endSequence, bits };
}

/** Writes a run-length block. The caller's padding to 32 bits serves as the terminating null chunk. */
export function writeRunLength(out: Writer, block: RunLengthBlock): void {
  const { bits } = block;
  out.u32(block.media).u16(block.beginSequence).u16(block.endSequence);
  for (let at = 0; at < bits.length; ) {
    const run = runLength(bits, at, MAX_RUN);
    if (run >= Math.min(VECTOR_BITS, bits.length - at)) {
      out.u16((bits[at] ? RUN_OF_ONES : 0) | run);
      at += run;
    } else {
      let chunk = VECTOR;
      for (let mask = VECTOR >> 1; mask > 0; mask >>= 1) if (bits[at++]) chunk |= mask;
      out.u16(chunk);
    }
  }
}
