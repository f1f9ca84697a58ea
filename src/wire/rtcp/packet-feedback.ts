import type { Datagram } from '../datagram.ts';
import { CCFB_FORMAT, ccfbMessage } from './ccfb.ts';
import { MAX_EXPANSION } from './reader.ts';
import { TRANSPORT_CC_FORMAT, transportCcMessage } from './transport-cc.ts';
import { MAX_COUNT, PACKET_TYPE } from './writer.ts';

/** The two kinds of feedback that report on every packet. */
export type PerPacketFeedback = 'ccfb' | 'transport-cc';

const HEADER = 4;
const PADDED = 0x20;

/**
 * Steps through the packets of an RTCP datagram, and reads its per-packet feedback where it lies. Browsers
 * send that ten or twenty times a second in datagrams of its own, which are spared the objects that
 * `parseRtcp` makes.
 */
export class PacketFeedbackReader {
  /** The kind of the current packet; undefined if it is some other RTCP. */
  kind: PerPacketFeedback | undefined;
  /** The SSRC of the current message's sender, as a signed integer. */
  sender = 0;
  private bytes: Buffer = Buffer.alloc(0);
  private nextAt = 0;
  private end = 0;
  private bodyStart = 0;
  private bodyEnd = 0;
  private expansionLeft = 0;

  open({ memory, start, end }: Datagram): void {
    this.bytes = memory.bytes;
    this.nextAt = start;
    this.end = end;
    this.expansionLeft = MAX_EXPANSION;
  }

  /**
   * Whether the datagram is well framed, and holds nothing but per-packet feedback from one SSRC, `sender`.
   */
  isFeedbackOnly(datagram: Datagram): boolean {
    this.open(datagram);
    if (!this.next() || !this.kind) return false;
    const { sender } = this;
    while (this.nextAt < this.end) if (!this.next() || !this.kind || this.sender !== sender) return false;
    return true;
  }

  /** Moves to the next packet. Returns false at the end, or at a wrong version, length or padding count. */
  next(): boolean {
    const { bytes, nextAt: at } = this;
    if (at + HEADER > this.end) return false;
    const first = bytes[at] as number;
    const length = 4 * (((bytes[at + 2] as number) << 8) | (bytes[at + 3] as number));
    const end = at + HEADER + length;
    if (first >> 6 !== 2 || end > this.end) return false;
    const padding = first & PADDED ? (bytes[end - 1] as number) : 0;
    if (first & PADDED && (padding === 0 || padding > length)) return false;

    this.nextAt = end;
    this.bodyStart = at + HEADER + 4;
    this.bodyEnd = end - padding;
    const isFeedback = bytes[at + 1] === PACKET_TYPE.transportFeedback && this.bodyStart <= this.bodyEnd;
    const format = isFeedback ? first & MAX_COUNT : 0;
    this.kind = format === TRANSPORT_CC_FORMAT ? 'transport-cc' : format === CCFB_FORMAT ? 'ccfb' : undefined;
    if (this.kind) this.sender = bytes.readInt32BE(at + HEADER);
    return true;
  }

  /**
   * Reads the current message into `ccfbMessage` or `transportCcMessage`. Returns false if it is malformed.
   */
  read(): boolean {
    const { bytes, bodyStart, bodyEnd } = this;
    if (this.kind === 'ccfb') return ccfbMessage.read(bytes, bodyStart, bodyEnd);
    const isValid = transportCcMessage.read(bytes, bodyStart + 4, bodyEnd, this.expansionLeft);
    if (transportCcMessage.count <= this.expansionLeft) this.expansionLeft -= transportCcMessage.count;
    return isValid;
  }
}
