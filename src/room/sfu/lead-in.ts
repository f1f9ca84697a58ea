import { PacketCache } from '../../leg/repair/cache.ts';
import { timestampDistance } from '../../wire/numbers.ts';
import { ParsedPacket } from '../forwarding/parsed-packet.ts';
import type { Route } from '../forwarding/route.ts';
import type { SourceStream } from '../forwarding/source-stream.ts';

const LEAD_IN_MS = 60;
/** That many ms in the shortest Opus packets. */
const MAX_PACKETS = 24;

const earlier = new ParsedPacket();

/**
 * The audio just before the packet with which a source wins a place. It holds any soft start of the first
 * syllable. It also lets the listener's decoder settle: Opus and G.722 predict each packet from those before,
 * and a loud one that follows another source's can come out as a click.
 */
export class LeadIn {
  private readonly cache: PacketCache;
  private readonly epoch: number;

  constructor(private readonly source: SourceStream) {
    this.cache = new PacketCache(source.stream.leg.outbox.store);
    this.epoch = source.epoch;
  }

  /** False once the track has a new SSRC, or new numbers. */
  isOf(source: SourceStream): boolean {
    return source === this.source && source.epoch === this.epoch;
  }

  keep({ sequence, packet }: ParsedPacket): void {
    this.cache.put(sequence, packet, 0);
  }

  /** Starts the route with the kept packets that run up to `winning`, which it has yet to be given. */
  send(route: Route, winning: ParsedPacket): void {
    const { source } = this;
    const most = (LEAD_IN_MS * source.stream.format.clockRate) / 1000;
    let first = winning.sequence;
    while (first > winning.sequence - MAX_PACKETS && this.cache.find(first - 1, earlier.packet)) {
      const age = timestampDistance(winning.packet.timestamp, earlier.packet.timestamp);
      if (age <= 0 || age > most || earlier.packet.payloadType !== winning.packet.payloadType) break;
      first--;
    }
    earlier.fresh = true;
    for (earlier.sequence = first; earlier.sequence < winning.sequence; earlier.sequence++) {
      if (!this.cache.find(earlier.sequence, earlier.packet)) continue;
      source.clock.date(earlier);
      route.leadIn(source, earlier);
    }
  }
}
