import type { PacketStore } from '../../transport/udp/packet-store.ts';
import { type Datagram, NOT_ECT } from '../../wire/datagram.ts';
import type { ExtendedSequence } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';

/** How many packets are indexed for each stream. A power of two. */
const SLOTS = 1024;
/** An index entry's fields. */
const [SEQUENCE, POSITION, LENGTH, NOTE, FIELDS] = [0, 1, 2, 3, 4];

/** One stream's index into its worker's packet store, for answering NACKs. */
export class PacketCache {
  /** The number that was stored with the packet last found. */
  note = 0;
  private readonly index = new Float64Array(SLOTS * FIELDS).fill(Number.NaN);
  private readonly found: Datagram;

  constructor(private readonly store: PacketStore) {
    this.found = { memory: store.memory, start: 0, end: 0, ecn: NOT_ECT, arrival: 0 };
  }

  /** Keeps the first packet with each number, because a resend must have the bytes that were sent. */
  put(sequence: ExtendedSequence, packet: RtpPacket, note: number): void {
    const { index } = this;
    const at = (sequence & (SLOTS - 1)) * FIELDS;
    if ((index[at + SEQUENCE] as number) >= sequence) return;
    index[at + SEQUENCE] = sequence;
    this.store.keep(packet);
    index[at + POSITION] = packet.stored;
    index[at + LENGTH] = packet.end - packet.start;
    index[at + NOTE] = note;
  }

  /** Points `packet` at the copy, if there still is one. */
  find(sequence: ExtendedSequence, packet: RtpPacket): boolean {
    const { index, found } = this;
    const at = (sequence & (SLOTS - 1)) * FIELDS;
    if (index[at + SEQUENCE] !== sequence) return false;
    found.start = this.store.locate(index[at + POSITION] as number);
    found.end = (found.start + (index[at + LENGTH] as number)) | 0;
    this.note = index[at + NOTE] as number;
    return found.start >= 0 && packet.read(found);
  }
}
