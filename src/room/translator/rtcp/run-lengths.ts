import type { SequenceMap } from '../../../leg/send/sequence-map.ts';
import type { RunLengthBlock } from '../../../wire/rtcp/packets.ts';

/** A report that spans a long pause is cut to its newest part. */
const MAX_ORIGINALS = 8192;

/**
 * Converts a run-length report (RFC 3611 §4.1) to the sender's numbering. An original packet is lost if any
 * packet made from it is, and a withheld one is not lost. Returns undefined if the report names packets that
 * were never sent.
 */
export function translateRunLengths(block: RunLengthBlock, map: SequenceMap): RunLengthBlock | undefined {
  const last = map.origin((block.endSequence - 1) & 0xffff);
  const length = (block.endSequence - block.beginSequence) & 0xffff;
  if (!last || length === 0) return undefined;
  const step = 2 ** block.thinning;
  const begin = last.output + 1 - length;
  const firstReported = Math.ceil(begin / step) * step;

  const end = last.last + 1;
  const failed = new Set<number>();
  let first = last.first;
  for (let output = last.output; output >= Math.max(begin, last.output - MAX_ORIGINALS); output--) {
    const origin = map.origin(output & 0xffff);
    if (origin?.output !== output || end - origin.first > MAX_ORIGINALS) break;
    first = origin.first;
    // Under thinning, each reported packet stands for those up to the next.
    if (block.bits[Math.max(0, Math.floor((output - firstReported) / step))] !== false) continue;
    for (let original = origin.first; original <= origin.last; original++) failed.add(original);
  }

  const bits: boolean[] = [];
  for (let original = Math.ceil(first / step) * step; original < end; original += step)
    bits.push(!failed.has(original));
  return { ...block, beginSequence: first & 0xffff, endSequence: end & 0xffff, bits };
}
