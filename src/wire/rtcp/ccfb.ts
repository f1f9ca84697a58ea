import type { Ecn } from '../datagram.ts';
import type { Ssrc } from '../numbers.ts';
import type { CongestionFeedback } from './packets.ts';
import { check, type Reader } from './reader.ts';
import { inGroups, type Writer } from './writer.ts';

type Block = CongestionFeedback['blocks'][number];

/** Ages that are not measurements (RFC 8888 §3.1). */
export const AGE_OVER_RANGE = 0x1ffe;
export const AGE_UNKNOWN = 0x1fff;

const RECEIVED = 0x8000;
const MAX_ENTRIES = 16_384;

/** `body` follows the sender's SSRC: this message has no media SSRC field. */
export function readCongestionFeedback(body: Reader, ssrc: Ssrc): CongestionFeedback {
  check(body.remaining >= 4);
  const blocks = body.section(body.remaining - 4);
  return { type: 'ccfb', ssrc, reportTime: body.u32(), blocks: blocks.untilEnd(() => readBlock(blocks)) };
}

/** `num_reports` is the number of entries (erratum 8166). */
function readBlock(body: Reader): Block {
  const media = body.u32();
  const beginSequence = body.u16();
  const count = body.u16();
  check(count <= MAX_ENTRIES);
  const packets = body.times(count, () => {
    const entry = body.u16();
    return entry & RECEIVED ? { ecn: ((entry >> 13) & 3) as Ecn, age: entry & 0x1fff } : null;
  });
  body.align();
  return { media, beginSequence, packets };
}

/** Empty blocks are left out, because libwebrtc rejects a message that ends with one. */
export function writeCongestionFeedback(out: Writer, feedback: CongestionFeedback): void {
  for (const block of feedback.blocks) {
    if (block.packets.length === 0) continue;
    inGroups(block.packets, MAX_ENTRIES).forEach((packets, index) => {
      out
        .u32(block.media)
        .u16(block.beginSequence + index * MAX_ENTRIES)
        .u16(packets.length);
      for (const packet of packets) out.u16(packet ? RECEIVED | (packet.ecn << 13) | packAge(packet.age) : 0);
      out.align();
    });
  }
  out.u32(feedback.reportTime);
}

function packAge(age: number): number {
  return age < 0 || age === AGE_UNKNOWN ? AGE_UNKNOWN : Math.min(age, AGE_OVER_RANGE);
}
