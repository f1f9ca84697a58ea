import type { TransportHost } from '../../transport/transport.ts';
import { type Datagram, type Memory, NOT_ECT } from '../../wire/datagram.ts';
import type { ExtendedSequence } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';

/** Packets indexed per stream. A power of two. */
const SLOTS = 1024;
/** An index entry's fields. */
const [SEQUENCE, POSITION, LENGTH, NOTE, FIELDS] = [0, 1, 2, 3, 4];

/** A worker's recent packets, from all its streams. The newest overwrite the oldest. */
class Ring {
  readonly memory: Memory;
  private readonly start: number;
  private readonly size: number;
  /** Bytes ever written or passed over, which tells whether a position has been overwritten. */
  private written = 0;
  private offset = 0;

  constructor({ writer, spare }: TransportHost) {
    this.memory = writer.memory;
    this.start = spare.start;
    this.size = spare.end - spare.start;
  }

  /** Returns the packet's position, or -1 if it can never fit. */
  put({ memory, start, end }: RtpPacket): number {
    const length = end - start;
    if (length > this.size) return -1;
    if (this.offset + length > this.size) {
      this.written += this.size - this.offset;
      this.offset = 0;
    }
    this.memory.put(this.start + this.offset, memory, start, end);
    this.offset += length;
    this.written += length;
    return this.written - length;
  }

  /** Where in `memory` a position lies, or -1 if it is gone. */
  locate(position: number): number {
    return position < 0 || this.written - position > this.size ? -1 : this.start + (position % this.size);
  }
}

const rings = new WeakMap<TransportHost, Ring>();

/** One stream's index into its worker's ring, for answering NACKs. */
export class PacketCache {
  /** The number that was stored with the packet last found. */
  note = 0;
  private readonly ring: Ring;
  private readonly index = new Float64Array(SLOTS * FIELDS).fill(Number.NaN);
  private readonly found: Datagram;

  constructor(transport: TransportHost) {
    this.ring = rings.get(transport) ?? new Ring(transport);
    rings.set(transport, this.ring);
    this.found = { memory: this.ring.memory, start: 0, end: 0, ecn: NOT_ECT, arrival: 0 };
  }

  /** The first packet under a number stays, because a resend must be what was sent. */
  put(sequence: ExtendedSequence, packet: RtpPacket, note: number): void {
    const { index } = this;
    const at = (sequence & (SLOTS - 1)) * FIELDS;
    if ((index[at + SEQUENCE] as number) >= sequence) return;
    index[at + SEQUENCE] = sequence;
    index[at + POSITION] = this.ring.put(packet);
    index[at + LENGTH] = packet.end - packet.start;
    index[at + NOTE] = note;
  }

  /** Points `packet` at the copy, if there still is one. */
  find(sequence: ExtendedSequence, packet: RtpPacket): boolean {
    const { index, found } = this;
    const at = (sequence & (SLOTS - 1)) * FIELDS;
    if (index[at + SEQUENCE] !== sequence) return false;
    found.start = this.ring.locate(index[at + POSITION] as number) | 0;
    found.end = (found.start + (index[at + LENGTH] as number)) | 0;
    this.note = index[at + NOTE] as number;
    return found.start >= 0 && packet.read(found);
  }
}
