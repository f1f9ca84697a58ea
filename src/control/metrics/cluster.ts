import { Counter, Gauge, Registry } from 'prom-client';
import type { Service } from '../service/service.ts';

export function clusterRegistry({ cluster, rooms, moves }: Service): Registry {
  const registry = new Registry();
  const registers = [registry];
  const peers = [...(cluster?.membership.peers.values() ?? [])];
  const busy = peers.filter((peer) => peer.busy).length;
  const reachable = peers.filter((peer) => peer.connected && !peer.busy).length;
  const { taken = 0, surrendered = 0 } = cluster?.ownership.counts ?? {};

  const nodes = new Gauge({
    name: 'weir_cluster_peers',
    help: 'Other nodes that hold a lease.',
    labelNames: ['state'],
    registers,
  });
  nodes.set({ state: 'reachable' }, reachable);
  nodes.set({ state: 'unreachable' }, peers.length - reachable - busy);
  nodes.set({ state: 'busy' }, busy);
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
  const handovers = new Counter({
    name: 'weir_cluster_handovers_total',
    help: 'Rooms that a draining node gave to this one, or this one to another, with their calls.',
    labelNames: ['direction'],
    registers,
  });
  handovers.inc({ direction: 'in' }, cluster?.adopted ?? 0);
  handovers.inc({ direction: 'out' }, cluster?.handover.count ?? 0);
  const legMoves = new Counter({
    name: 'weir_cluster_leg_moves_total',
    help: "Moves of this node's rooms' legs off a draining node.",
    labelNames: ['outcome'],
    registers,
  });
  for (const [outcome, count] of Object.entries(moves.counts)) legMoves.inc({ outcome }, count);
  new Gauge({
    name: 'weir_cluster_moving_legs',
    help: 'Legs that have been asked to move, and have not yet.',
    registers,
  }).set(rooms.all().reduce((sum, room) => sum + room.moves.size, 0));
  return registry;
}
