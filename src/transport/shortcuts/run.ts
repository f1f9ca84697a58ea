import { type Datagram, MAX_DATAGRAM, Memory, NOT_ECT } from '../../wire/datagram.ts';
import { RTP_HEADER, type RtpPacket } from '../../wire/rtp.ts';
import { MAX_RUN } from './terms.ts';

/** The doubles of `JournalEntry` in src/native/descriptors.h. Its packet follows, padded to a whole one. */
const [ARRIVAL, DELAY, LENGTH, FIELDS] = [0, 1, 2, 3];

/** The packets that took a shortcut: consecutive ones of one stream, in the clear. Reused for every shortcut. */
export class Run {
  readonly memory = new Memory(Buffer.alloc(MAX_RUN * (8 * FIELDS + MAX_DATAGRAM)));
  /** How long each packet took to forward, in seconds. */
  readonly delays = new Float64Array(MAX_RUN);
  packets = 0;
  bytes = 0;
  payloadBytes = 0;
  /** Of the last packet. The timestamp is signed. */
  timestamp = 0;
  arrival = Number.NEGATIVE_INFINITY;
  private readonly doubles = new Float64Array(this.memory.bytes.buffer);
  private readonly datagram: Datagram = { memory: this.memory, start: 0, end: 0, ecn: NOT_ECT, arrival: 0 };
  private at = 0;
  private end = 0;

  /** Sums up the journal that fills the first `size` bytes of the memory. */
  load(size: number): void {
    const { doubles } = this;
    const { view } = this.memory;
    this.at = this.packets = this.bytes = this.payloadBytes = 0;
    this.end = size >> 3;
    for (let at = 0; at < this.end; at = this.after(at)) {
      const start = 8 * (at + FIELDS);
      const length = (doubles[at + LENGTH] as number) | 0;
      this.delays[this.packets++] = (doubles[at + DELAY] as number) / 1000;
      this.bytes += length;
      this.payloadBytes += length - RTP_HEADER - 4 * (view.getUint8(start) & 0x0f);
      this.timestamp = view.getInt32(start + 4);
      this.arrival = doubles[at + ARRIVAL] as number;
    }
  }

  /** Points `packet` at the next one. False, leaving it as it is, after the last. */
  next(packet: RtpPacket): boolean {
    const { datagram, doubles, at } = this;
    if (at === this.end) return false;
    datagram.start = 8 * (at + FIELDS);
    datagram.end = datagram.start + ((doubles[at + LENGTH] as number) | 0);
    datagram.arrival = doubles[at + ARRIVAL] as number;
    this.at = this.after(at);
    return packet.read(datagram);
  }

  private after(at: number): number {
    return at + FIELDS + (((this.doubles[at + LENGTH] as number) + 7) >> 3);
  }
}
