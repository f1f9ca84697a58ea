import type { Ecn } from '../datagram.ts';
import type { Sequence, Ssrc } from '../numbers.ts';
import type { CongestionFeedback } from './packets.ts';
import { check, type Reader } from './reader.ts';
import { inGroups, type Writer } from './writer.ts';

type Block = CongestionFeedback['blocks'][number];

/** The FMT of an RFC 8888 message. */
export const CCFB_FORMAT = 11;
/** Ages that are not measurements (RFC 8888 §3.1). */
export const AGE_OVER_RANGE = 0x1ffe;
export const AGE_UNKNOWN = 0x1fff;
/** Ages count 1/1024 s. */
export const AGE_UNITS_PER_MS = 1.024;
export const BLOCK_HEADER = 8;
/**
 * The room for blocks in a datagram, beside the longest CNAME, an empty report and the message's own header.
 */
export const MAX_BLOCK_BYTES = 900;
/** The entry of a packet that has not arrived. */
export const NOT_RECEIVED = 0;
/**
 * What `CcfbMessage.find` returns for a packet that the message does not cover, and for one that it begins
 * after.
 */
export const NOT_COVERED = -1;
export const PASSED = -2;

const RECEIVED = 0x8000;
const MAX_ENTRIES = 16_384;

/** An entry is the 16 bits that describe one packet: whether it arrived, its ECN mark, and its age. */
export function entryFor(ecn: Ecn, age: number): number {
  const field = age < 0 || age === AGE_UNKNOWN ? AGE_UNKNOWN : Math.min(age, AGE_OVER_RANGE);
  return RECEIVED | (ecn << 13) | field;
}

export const isReceived = (entry: number): boolean => (entry & RECEIVED) !== 0;
export const ecnOf = (entry: number): Ecn => ((entry >> 13) & 3) as Ecn;
export const ageOf = (entry: number): number => entry & 0x1fff;

/**
 * One RFC 8888 message, read where it lies. One instance is reused for every message, so reading allocates
 * nothing.
 */
class CcfbMessage {
  /** The middle 32 bits of an NTP time. */
  reportTime = 0;
  blockCount = 0;
  /**
   * By block: the stream's SSRC as a signed integer, its first sequence number, and its number of entries.
   */
  readonly ssrcs: number[] = [];
  readonly begins: Sequence[] = [];
  readonly counts: number[] = [];
  private readonly offsets: number[] = [];
  private bytes: Buffer = Buffer.alloc(0);

  /** Reads `bytes[start, end)`, which follows the sender's SSRC. Returns false if that is malformed. */
  read(bytes: Buffer, start: number, end: number): boolean {
    const blocksEnd = end - 4;
    if (blocksEnd < start) return false;
    this.bytes = bytes;
    this.reportTime = bytes.readUInt32BE(blocksEnd);
    let block = 0;
    for (let at = start; at < blocksEnd; block++) {
      if (at + BLOCK_HEADER > blocksEnd) return false;
      // `num_reports` is the number of entries (erratum 8166).
      const count = bytes.readUInt16BE(at + 6);
      if (count > MAX_ENTRIES || at + BLOCK_HEADER + 2 * count > blocksEnd) return false;
      this.ssrcs[block] = bytes.readInt32BE(at);
      this.begins[block] = bytes.readUInt16BE(at + 4);
      this.counts[block] = count;
      this.offsets[block] = at + BLOCK_HEADER;
      at += BLOCK_HEADER + 2 * (count + (count & 1));
    }
    this.blockCount = block;
    return true;
  }

  entry(block: number, index: number): number {
    const at = (this.offsets[block] as number) + 2 * index;
    return ((this.bytes[at] as number) << 8) | (this.bytes[at + 1] as number);
  }

  /** The entry for one packet, or `NOT_COVERED` or `PASSED`. */
  find(signedSsrc: number, sequence: Sequence): number {
    let result = NOT_COVERED;
    for (let block = 0; block < this.blockCount; block++) {
      if (this.ssrcs[block] !== signedSsrc) continue;
      const index = (sequence - (this.begins[block] as number)) & 0xffff;
      if (index < (this.counts[block] as number)) return this.entry(block, index);
      if (index >= 0x8000) result = PASSED;
    }
    return result;
  }
}

export type { CcfbMessage };

/** Its contents are valid until the next RFC 8888 message is read, and while the datagram is. */
export const ccfbMessage = new CcfbMessage();

/** `body` follows the sender's SSRC: this message has no media SSRC field. */
export function readCongestionFeedback(body: Reader, ssrc: Ssrc): CongestionFeedback {
  const message = ccfbMessage;
  const length = body.remaining;
  const start = body.skip(length);
  check(message.read(body.source, start, start + length));
  const blocks = Array.from({ length: message.blockCount }, (_, block) => ({
    media: (message.ssrcs[block] as number) >>> 0,
    beginSequence: message.begins[block] as Sequence,
    packets: Array.from({ length: message.counts[block] as number }, (_, index) => {
      const entry = message.entry(block, index);
      return isReceived(entry) ? { ecn: ecnOf(entry), age: ageOf(entry) } : null;
    }),
  }));
  return { type: 'ccfb', ssrc, reportTime: message.reportTime, blocks };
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
      for (const packet of packets) out.u16(packet ? entryFor(packet.ecn, packet.age) : NOT_RECEIVED);
      out.align();
    });
  }
  out.u32(feedback.reportTime);
}

/** Packs `blocks` into as few messages as fit the MTU, none with two blocks about one stream. */
export function splitFeedback(
  ssrc: Ssrc,
  reportTime: number,
  blocks: readonly Block[],
): CongestionFeedback[] {
  const messages: CongestionFeedback[] = [];
  let room = 0;
  for (const { media, beginSequence, packets } of blocks) {
    for (let at = 0; at < packets.length; ) {
      let message = messages.at(-1);
      if (!message || room <= BLOCK_HEADER || message.blocks.some((block) => block.media === media)) {
        message = { type: 'ccfb', ssrc, reportTime, blocks: [] };
        messages.push(message);
        room = MAX_BLOCK_BYTES;
      }
      const part = packets.slice(at, at + (room - BLOCK_HEADER) / 2);
      message.blocks.push({ media, beginSequence: (beginSequence + at) & 0xffff, packets: part });
      room -= BLOCK_HEADER + 4 * Math.ceil(part.length / 2);
      at += part.length;
    }
  }
  return messages;
}
