import { type Datagram, type Ecn, Memory, NOT_ECT } from './datagram.ts';
import type { Sequence, Ssrc } from './numbers.ts';

export const RTP_HEADER = 12;
export const NOT_STORED = -1;

/**
 * A view of one RTP packet (RFC 3550 §5.1) where it lies. One instance is reused for every
 * packet, so nothing may keep it past the call it is passed to. Offsets are into `memory`.
 */
export class RtpPacket {
  memory = new Memory(Buffer.alloc(0));
  start = 0;
  /** The end of the packet, after any padding. */
  end = 0;
  marker = false;
  payloadType = 0;
  sequence: Sequence = 0;
  timestamp = 0;
  ssrc: Ssrc = 0;
  csrcCount = 0;
  /** The header extension's first 16 bits; its elements lie from `extensionStart` to `payloadStart`. */
  extensionProfile = 0;
  extensionStart = 0;
  payloadStart = 0;
  /** The end of the payload, before any padding. */
  payloadEnd = 0;
  ecn: Ecn = NOT_ECT;
  arrival = 0;
  /** The position of this packet's copy in the worker's packet store, once it has one. */
  stored = NOT_STORED;

  /** Points this view at `datagram`. False if that is not well-formed RTP. */
  read(datagram: Datagram): boolean {
    const { memory, start, end } = datagram;
    if (end - start < RTP_HEADER) return false;
    const { view } = memory;
    const word = view.getInt32(start);
    if (word >>> 30 !== 2) return false;

    this.csrcCount = (word >> 24) & 0x0f;
    let at = start + RTP_HEADER + 4 * this.csrcCount;
    this.extensionProfile = 0;
    this.extensionStart = at;
    if (word & 0x1000_0000) {
      if (at + 4 > end) return false;
      this.extensionProfile = view.getUint16(at);
      this.extensionStart = at + 4;
      at += 4 + 4 * view.getUint16(at + 2);
    }
    const padded = (word & 0x2000_0000) !== 0;
    const padding = padded ? view.getUint8(end - 1) : 0;
    if (at + padding > end || (padded && padding === 0)) return false;

    this.memory = memory;
    this.start = start;
    this.end = end;
    this.marker = (word & 0x80_0000) !== 0;
    this.payloadType = (word >> 16) & 0x7f;
    this.sequence = word & 0xffff;
    this.timestamp = view.getUint32(start + 4);
    this.ssrc = view.getUint32(start + 8);
    this.payloadStart = at;
    this.payloadEnd = end - padding;
    this.ecn = datagram.ecn;
    this.arrival = datagram.arrival;
    this.stored = NOT_STORED;
    return true;
  }

  get payloadLength(): number {
    return this.payloadEnd - this.payloadStart;
  }

  stripPadding(): void {
    this.memory.view.setUint8(this.start, this.memory.view.getUint8(this.start) & ~0x20);
    this.end = this.payloadEnd;
    this.stored = NOT_STORED;
  }

  csrc(index: number): Ssrc {
    return this.memory.view.getUint32(this.start + RTP_HEADER + 4 * index);
  }
}
