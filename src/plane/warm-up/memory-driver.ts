import { Address } from '../../transport/udp/address.ts';
import { type Driver, type DriverClient, Incoming } from '../../transport/udp/driver.ts';
import { Outgoing, RECEIVE_SLOTS } from '../../transport/udp/outbox.ts';
import { MAX_DATAGRAM } from '../../wire/datagram.ts';

const NEVER = Number.POSITIVE_INFINITY;
/** V8 would discard its code at the first real packet that is late or lost. The jitter is in µs. */
const JITTER = 3000;
const LOSE_ONE_IN = 211;

interface ReportBlocks {
  from: number;
  to: number;
  bytes: Uint8Array;
}

/** A host with no sockets and no clock. Nearly all that it sends comes back to its own ports, and time leaps. */
export class MemoryDriver implements Driver {
  now = performance.timeOrigin;
  private delivered = 0;
  private deadline = NEVER;
  private readonly queue: ReportBlocks[] = [];
  private readonly source = new Address();
  private readonly destination = new Address();

  constructor(private readonly client: DriverClient) {}

  /** Delivers what is sent and fires what is due, for `ms` of its own time. */
  run(ms: number): void {
    const end = this.now + ms;
    while (this.queue.length > 0 || this.deadline <= end) {
      if (this.queue.length === 0) this.now = Math.max(this.now, this.deadline);
      if (this.now >= this.deadline) this.deadline = NEVER;
      this.client.wake(this.readMore());
    }
    this.now = end;
  }

  readClock(): void {}

  readMore(): number {
    const { incoming, bytes, shortcuts } = this.client;
    let count = 0;
    for (const parcel of this.queue.splice(0, RECEIVE_SLOTS)) {
      const words = incoming.subarray(count * Incoming.WORDS, (count + 1) * Incoming.WORDS);
      words[Incoming.SOCKET] = parcel.to;
      words[Incoming.LENGTH] = parcel.bytes.length;
      words[Incoming.AGE] = (7919 * ++this.delivered) % JITTER;
      if (this.delivered % LOSE_ONE_IN === 0) continue;
      this.source.port = parcel.from;
      this.source.write(words, Incoming.ADDRESS);
      if (!shortcuts?.offer(words, parcel.bytes, this.now)) bytes.set(parcel.bytes, count++ * MAX_DATAGRAM);
    }
    return count;
  }

  wakeAt(deadline: number): void {
    this.deadline = deadline;
  }

  /** A socket's id is its port. */
  bind(local: Address): number {
    return this.source.assign(local).port;
  }

  unbind(): void {}

  send(bytes: Buffer, descriptors: Int32Array, count: number): void {
    for (let at = 0; at < count * Outgoing.WORDS; at += Outgoing.WORDS) {
      const start = descriptors[at + Outgoing.OFFSET] as number;
      const end = start + (descriptors[at + Outgoing.LENGTH] as number);
      this.queue.push({
        from: descriptors[at + Outgoing.SOCKET] as number,
        to: this.destination.read(descriptors, at + Outgoing.ADDRESS).port,
        bytes: Buffer.from(bytes.subarray(start, end)),
      });
    }
  }

  close(): void {}
}
