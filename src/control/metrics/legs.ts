import { Counter, Gauge, Registry } from 'prom-client';
import { ignoreGone } from '../service/records.ts';
import type { Service } from '../service/service.ts';

/** Builds series for each stream and route of each leg, from the same statistics that the API serves. */
export async function legRegistry({ rooms, legs }: Service): Promise<Registry> {
  const registry = new Registry();
  const common = { labelNames: ['room', 'leg', 'ssrc', 'kind', 'direction'], registers: [registry] };
  const packets = new Counter({ ...common, name: 'weir_leg_packets_total', help: 'RTP packets.' });
  const bytes = new Counter({ ...common, name: 'weir_leg_bytes_total', help: 'RTP bytes, with headers.' });
  const lost = new Gauge({ ...common, name: 'weir_leg_lost_packets', help: 'Cumulative loss (RFC 3550).' });
  const jitter = new Gauge({ ...common, name: 'weir_leg_jitter_seconds', help: 'Interarrival jitter.' });
  const roundTrip = new Gauge({
    ...common,
    labelNames: ['room', 'leg'],
    name: 'weir_leg_round_trip_seconds',
    help: 'The round trip between Weir and the endpoint.',
  });

  const collect = async (room: string, leg: string): Promise<void> => {
    const stats = await legs.stats(room, leg);
    if (stats.roundTrip !== undefined) roundTrip.set({ room, leg }, stats.roundTrip / 1000);
    for (const [direction, flows] of Object.entries({ in: stats.streams, out: stats.routes })) {
      for (const flow of flows) {
        const labels = { room, leg, ssrc: flow.ssrc, kind: flow.kind, direction };
        packets.inc(labels, flow.packets);
        bytes.inc(labels, flow.bytes);
        if (flow.lost !== undefined) lost.set(labels, flow.lost);
        if (flow.jitter !== undefined) jitter.set(labels, flow.jitter / 1000);
      }
    }
  };
  // Rooms are read one at a time, so that a scrape never queues thousands of calls ahead of a worker's
  // packets.
  for (const room of rooms.all()) {
    await Promise.all([...room.legs.keys()].map((leg) => collect(room.id, leg).catch(ignoreGone)));
  }
  return registry;
}
