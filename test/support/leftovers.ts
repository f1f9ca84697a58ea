/** What a `SimRoom`'s worker still holds. Once its room has closed and the network is quiet, that is `NOTHING`. */
export function leftovers(room) {
  const raised = ({ family, series }) => family.type === 'gauge' && series.some(({ value }) => value !== 0);
  return {
    gauges: room.meter
      .read()
      .filter(raised)
      .map(({ family }) => family.name),
    timers: Number.isFinite(room.network.timeline.next),
    ports: room.host.ports(),
  };
}

export const NOTHING = { gauges: [], timers: false, ports: [20_000] };
