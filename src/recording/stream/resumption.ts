import type { RecordedPacket } from '../../room/recording/batch.ts';
import type { StreamClock } from './stream-clock.ts';

/** Sound that comes this many ms late, after a silence as long, may have timestamps that stood still. */
const LEAST_PAUSE = 250;
/** If later packets make up more than this many ms, the network had held them back. */
const JITTER = 100;

/**
 * Tells a pause in which an audio sender's timestamps stood still, as Chromium's do while it has no track,
 * from a stall of the network. The packets that follow either are kept until they show which it was.
 */
export class Resumption {
  private packets: RecordedPacket[] = [];

  constructor(private readonly clock: StreamClock) {}

  /** When the first of the kept packets arrived; infinity if there are none. */
  get since(): number {
    return this.packets[0]?.arrival ?? Number.POSITIVE_INFINITY;
  }

  /** Returns whether it keeps the packet. `lastArrival` is that of the media before it. */
  keeps(packet: RecordedPacket, lastArrival: number): boolean {
    const { payload, arrival } = packet;
    const begins = payload.length > 0 && Math.min(arrival - lastArrival, this.lagOf(packet)) > LEAST_PAUSE;
    if (begins || this.packets.length > 0) this.packets.push(packet);
    return this.packets.length > 0;
  }

  /** If the first arrived by `time`, it moves the clock past any pause, and returns the kept packets. */
  settle(time: number): RecordedPacket[] {
    const [first] = this.packets;
    if (!first || first.arrival > time) return [];
    const packets = this.packets.splice(0);
    const lag = packets
      .filter(({ payload }) => payload.length > 0)
      .reduce((least, packet) => Math.min(least, this.lagOf(packet)), Number.POSITIVE_INFINITY);
    if (lag > this.lagOf(first) - JITTER) this.clock.skip(lag);
    return packets;
  }

  private lagOf({ timestamp, arrival }: RecordedPacket): number {
    return this.clock.lagOf(timestamp, arrival);
  }
}
