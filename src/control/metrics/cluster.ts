import { Counter, Gauge, Registry } from 'prom-client';
import type { Service } from '../service/service.ts';

export function clusterRegistry({ cluster, rooms }: Service): Registry {
  const registry = new Registry();
  const registers = [registry];
  const peers = [...(cluster?.membership.peers.values() ?? [])];
  const reachable = peers.filter((peer) => peer.connected).length;
  const { taken = 0, surrendered = 0 } = cluster?.ownership.counts ?? {};

  const nodes = new Gauge({
    name: 'weir_cluster_peers',
    help: 'Other nodes that hold a lease.',
    labelNames: ['state'],
    registers,
  });
  nodes.set({ state: 'reachable' }, reachable);
  nodes.set({ state: 'unreachable' }, peers.length - reachable);
  const moved = new Counter({
    name: 'weir_cluster_room_moves_total',
    help: 'Rooms taken from a lost node, and rooms given up because this one had been lost.',
    labelNames: ['direction'],
    registers,
  });
  moved.inc({ direction: 'in' }, taken);
  moved.inc({ direction: 'out' }, surrendered);
  new Counter({
    name: 'weir_cascade_relays_lost_total',
    help: 'Secondary relays that were lost with their legs.',
    registers,
  }).inc(rooms.relaysLost);
  return registry;
}
