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
    const [primary, { rooms, address }] = [relays[0], relays[relay]];
    const remote = { address: primary.address, port: primary.rooms.putTrunk('room', near) };
    const port = rooms.putTrunk('room', { relay, end: 'secondary', localKey: up, remoteKey: down, remote });
    primary.rooms.putTrunk('room', { ...near, remote: { address, port } });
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
  /** The same room `downtime` ms after all three relays were killed. `prepare` is given them first. */
  const restarted = (downtime, prepare = (_relays) => {}) => {
    const next = hub.networkAfter(downtime);
    const restored = relays.map((relay) => relay.restarted(downtime, next));
    prepare(restored);
    return connect(next, restored, linked);
  };
  /** Kills one relay while the others go on. The result puts a restored one in `relays`, without its trunks. */
  const crash = (index) => {
    const dead = relays[index];
    const stored = new Map(dead.stored);
    for (const { endpoint } of dead.clients.values()) endpoint.close();
    network.run(0);
    for (const path of paths) path.set({ drop: ({ from }) => from.address === dead.address });
    dead.rooms.close();
    dead.host.close();
    network.run(0);
    for (const path of paths) path.set({ drop: note });
    return () => {
      dead.stored = stored;
      relays[index] = dead.restarted(0, network);
    };
  };
  return { network, relays, hub, east, west, wire, paths, link, crossing, eventsOf, restarted, crash };
}
