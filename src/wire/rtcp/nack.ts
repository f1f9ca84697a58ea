import type { Sequence } from '../numbers.ts';
import { check, type Reader } from './reader.ts';
import type { Writer } from './writer.ts';

const MASK_BITS = 16;

export function readNack(fci: Reader): Sequence[] {
  check(fci.remaining > 0);
  const sequences: Sequence[] = [];
  while (fci.remaining > 0) {
    const first = fci.u16();
    sequences.push(first);
    for (let mask = fci.u16(), offset = 1; mask !== 0; mask >>= 1, offset++) {
      if (mask & 1) sequences.push((first + offset) & 0xffff);
    }
  }
  return sequences;
}

/**
 * Writes the entries of a generic NACK. `sequences` may be in any order, but ascending order takes the least
 * space.
 */
export function writeNack(out: Writer, sequences: readonly Sequence[]): void {
  for (let at = 0; at < sequences.length; ) {
    const first = sequences[at++] as Sequence;
    let mask = 0;
    for (; at < sequences.length; at++) {
      const offset = ((sequences[at] as Sequence) - first) & 0xffff;
      if (offset > MASK_BITS) break;
      if (offset > 0) mask |= 1 << (offset - 1);
    }
    out.u16(first).u16(mask);
  }
}
