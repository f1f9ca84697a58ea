import type { Series } from '../../base/meter.ts';
import { type Datagram, MAX_DATAGRAM, Memory, NOT_ECT } from '../../wire/datagram.ts';
import { type Sequence, sequenceDistance } from '../../wire/numbers.ts';
import { MAX_RED_LENGTH, MAX_RED_OFFSET, RED_HEADER, redHeader } from '../../wire/red.ts';
import { RtpPacket } from '../../wire/rtp.ts';
import type { SectionDescription } from '../description.ts';

/** The least loss at which one, two and three earlier packets are repeated in each. */
export const LOSS_FOR_DEPTH = [0.004, 0.025, 0.07];
/** How many packets are remembered. A power of two. */
const HISTORY = 64;
/** A packet can be written again only while those that it repeats are remembered too. */
const MAX_RESEND_AGE = HISTORY - LOSS_FOR_DEPTH.length - 1;
/** The most payload in a RED packet, so that it fits any path. */
const MAX_PAYLOAD = 1100;
/** A longer packet is not repeated. This is 60 ms at 64 kbit/s. */
const SLOT_BYTES = Math.min(512, MAX_RED_LENGTH);
const UNUSED = -1;

const datagram: Datagram = {
  memory: new Memory(Buffer.alloc(2 * MAX_DATAGRAM)),
  start: 0,
  end: 0,
  ecn: NOT_ECT,
  arrival: 0,
};
const wrapped = new RtpPacket();

/**
 * Repeats an outgoing audio stream's last packets in each new one (RFC 2198), for a receiver that loses some.
 */
export class RedEncoder {
  /** How many earlier packets each new one repeats. */
  depth = 0;
  private highest = UNUSED;
  // The remembered packets, each at its number modulo `HISTORY`.
  private readonly sequences = new Int32Array(HISTORY).fill(UNUSED);
  private readonly timestamps = new Int32Array(HISTORY);
  /** 0 for a packet that cannot be repeated. */
  private readonly lengths = new Uint16Array(HISTORY);
  /** How many blocks the packet was sent with, as a resend under SRTP must have the same bytes. */
  private readonly depths = new Uint8Array(HISTORY);
  private readonly payloads = new Memory(Buffer.alloc(HISTORY * SLOT_BYTES));

  /** `payloadType` is RED's, and `primary` that of the codec which it carries. */
  constructor(
    readonly payloadType: number,
    readonly primary: number,
    private readonly sent: Series,
  ) {}

  isAgreedBy({ red }: SectionDescription): boolean {
    return red?.payloadType === this.payloadType && red.primary === this.primary;
  }

  /** Whether `wrap` would make the same of this packet as it did the first time. */
  canRepeat(sequence: Sequence): boolean {
    return sequenceDistance(this.highest, sequence) <= MAX_RESEND_AGE;
  }

  /**
   * Takes every packet of the stream, with the fields that it is to be sent under. Returns the RED packet to
   * send in its place, valid until the next call, or undefined if the packet is to go as it is.
   */
  wrap(packet: RtpPacket, payloadType: number, sequence: Sequence, timestamp: number): RtpPacket | undefined {
    const slot = sequence & (HISTORY - 1);
    const isNew = this.highest === UNUSED || sequenceDistance(sequence, this.highest) > 0;
    if (isNew) this.highest = sequence;
    else if (!this.canRepeat(sequence)) return undefined;
    if (isNew || this.sequences[slot] !== sequence) {
      const fits = payloadType === this.primary && packet.payloadLength <= SLOT_BYTES;
      this.sequences[slot] = sequence;
      this.timestamps[slot] = timestamp;
      this.lengths[slot] = fits ? packet.payloadLength : 0;
      if (fits) this.payloads.put(slot * SLOT_BYTES, packet.memory, packet.payloadStart, packet.payloadEnd);
      // A packet that is not new may have been sent before this encoder was made, and then had no blocks.
      this.depths[slot] = fits && isNew ? this.countBlocks(sequence, timestamp, packet.payloadLength) : 0;
    }
    const depth = this.depths[slot] as number;
    return depth > 0 ? this.write(packet, sequence, timestamp, depth) : undefined;
  }

  /**
   * How many of the packets just before `sequence` can be repeated. They must follow each other without a
   * gap.
   */
  private countBlocks(sequence: Sequence, timestamp: number, primaryBytes: number): number {
    let bytes = primaryBytes + 1;
    for (let back = 1; back <= this.depth; back++) {
      const slot = (sequence - back) & (HISTORY - 1);
      const length = this.lengths[slot] as number;
      const offset = (timestamp - (this.timestamps[slot] as number)) | 0;
      bytes += RED_HEADER + length;
      const isKept = this.sequences[slot] === ((sequence - back) & 0xffff) && length > 0;
      if (!isKept || offset <= 0 || offset > MAX_RED_OFFSET || bytes > MAX_PAYLOAD) return back - 1;
    }
    return this.depth;
  }

  private write(packet: RtpPacket, sequence: Sequence, timestamp: number, depth: number): RtpPacket {
    const { memory } = datagram;
    let header = memory.put(0, packet.memory, packet.start, packet.payloadStart);
    let at = header + RED_HEADER * depth + 1;
    for (let back = depth; back > 0; back--, header += RED_HEADER) {
      const slot = (sequence - back) & (HISTORY - 1);
      const length = this.lengths[slot] as number;
      memory.view.setInt32(
        header,
        redHeader(this.primary, (timestamp - (this.timestamps[slot] as number)) | 0, length),
      );
      at = memory.put(at, this.payloads, slot * SLOT_BYTES, slot * SLOT_BYTES + length);
    }
    memory.view.setUint8(header, this.primary);
    datagram.end = memory.put(at, packet.memory, packet.payloadStart, packet.end);
    wrapped.read(datagram);
    this.sent.value++;
    return wrapped;
  }
}
