import { SimNetwork } from './sim-network.ts';
import { SimRoom } from './sim-room.ts';

export const key = (byte) => Buffer.alloc(28, byte).toString('base64');

/** One room on three relays: the primary, `hub`, and two secondaries that are 5 ms from it. */
export function star(mode, { linked = true, options = {}, storing, seed = 1 } = {}) {
  const network = new SimNetwork({ seed });
  const relays = [1, 2, 3].map(
    (number) => new SimRoom({ mode, network, options, storing, address: `10.0.0.${number}`, subnet: number }),
  );
  return connect(network, relays, linked);
}

function connect(network, relays, linked) {
  const [hub, east, west] = relays;
  const wire = [];
  const note = (packet) => !wire.push(packet);
  const paths = [east, west].flatMap(({ address }) => [
    network.path(hub.address, address).set({ delay: 5, drop: note }),
    network.path(address, hub.address).set({ delay: 5, drop: note }),
  ]);
  const link = (relay, [down, up] = [key(2 * relay), key(2 * relay + 1)]) => {
    const near = { relay, end: 'primary', localKey: down, remoteKey: up };
    const remote = { address: hub.address, port: hub.rooms.putTrunk('room', near) };
    const { rooms, address } = relays[relay];
    const port = rooms.putTrunk('room', { relay, end: 'secondary', localKey: up, remoteKey: down, remote });
    hub.rooms.putTrunk('room', { ...near, remote: { address, port } });
  };
  /** The SSRC, in hex, of each RTP packet that goes from one relay to another in the next `ms`. */
  const crossing = (from, to, ms = 1000) => {
    wire.length = 0;
    network.run(ms);
    return wire
      .filter((packet) => packet.from.address === from.address && packet.to.address === to.address)
      .filter(({ bytes }) => bytes[1] === 96)
      .map(({ bytes }) => bytes.toString('hex', 8, 12));
  };
  if (linked) for (const relay of [1, 2]) link(relay);
  network.run(100);
  const eventsOf = (type) => relays.flatMap((relay) => relay.eventsOf(type));
  /** The same room `downtime` ms after all three relays were killed. */
  const restarted = (downtime) => {
    const next = hub.networkAfter(downtime);
    const restored = relays.map((relay) => relay.restarted(downtime, next));
    return connect(next, restored, linked);
  };
  return { network, relays, hub, east, west, wire, paths, link, crossing, eventsOf, restarted };
}
