import type { RtpPacket } from './rtp.ts';

/** The length of a redundant block's header. The primary block's is one byte (RFC 2198 §3). */
export const RED_HEADER = 4;
export const MAX_RED_OFFSET = 0x3fff;
export const MAX_RED_LENGTH = 0x3ff;
/** The most blocks in a packet that is read, the primary included. */
const MAX_BLOCKS = 16;

/**
 * Finds the blocks of a redundant audio payload (RFC 2198), the oldest first and the primary last. It is
 * reused.
 */
export class RedBlocks {
  count = 0;
  readonly payloadTypes = new Uint8Array(MAX_BLOCKS);
  /** How far each block's timestamp is before the packet's. */
  readonly offsets = new Uint16Array(MAX_BLOCKS);
  /** Where each block starts, counted from the payload's start. One more entry gives the end of the last. */
  readonly starts = new Uint16Array(MAX_BLOCKS + 1);

  /** Returns false if the payload is malformed, or has too many blocks. */
  read({ memory: { view }, payloadStart, payloadEnd }: RtpPacket): boolean {
    const { payloadTypes, offsets, starts } = this;
    let at = payloadStart;
    let count = 0;
    let bytes = 0;
    for (; at < payloadEnd && view.getUint8(at) & 0x80; at += RED_HEADER) {
      if (at + RED_HEADER > payloadEnd || count === MAX_BLOCKS - 1) return false;
      const header = view.getInt32(at);
      payloadTypes[count] = (header >> 24) & 0x7f;
      offsets[count] = (header >> 10) & MAX_RED_OFFSET;
      starts[count++] = bytes;
      bytes += header & MAX_RED_LENGTH;
    }
    if (at + 1 + bytes > payloadEnd) return false;
    payloadTypes[count] = view.getUint8(at);
    offsets[count] = 0;
    starts[count++] = bytes;
    for (let index = 0; index < count; index++) (starts[index] as number) += at + 1 - payloadStart;
    starts[count] = payloadEnd - payloadStart;
    this.count = count;
    return true;
  }
}

/** The header of a redundant block, as a 32-bit word. */
export function redHeader(payloadType: number, offset: number, length: number): number {
  return 0x8000_0000 | (payloadType << 24) | (offset << 10) | length;
}
