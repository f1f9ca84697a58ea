import type { Meter } from '../base/meter.ts';
import { systemRandom } from '../base/random.ts';
import type { HostContext } from '../room/context.ts';
import { RoomHost } from '../room/host.ts';
import { DestinationPolicy } from '../transport/destinations.ts';
import { createTransportHost } from '../transport/host.ts';
import { boundAddress, isWildcard, type LocalNetwork, type MediaNetwork } from '../transport/networks.ts';
import type { Network } from '../transport/udp/network.ts';
import type { Sockets } from '../transport/udp/sockets.ts';
import type { WorkerSetup } from './messages.ts';

/** Creates a worker's transport layer on its network, and its `RoomHost` on top of that. */
export function openHost(
  network: Network,
  meter: Meter,
  setup: Pick<WorkerSetup, 'media' | 'destinations' | 'ownPorts' | 'sharedPort'>,
  listener: Pick<HostContext, 'emit' | 'checkpointDue' | 'legEnded'>,
): RoomHost {
  const { timeline, outbox } = network;
  const { media: settings, ownPorts: ports, sharedPort } = setup;
  const common = { meter, random: systemRandom };
  const destinations = new DestinationPolicy(setup.destinations);
  const transport = createTransportHost({
    ...common,
    networks: openNetworks(network, setup.destinations.networks),
    streams: network.tcp,
    outbox,
    ports,
    sharedPort,
    destinations,
  });
  const setMaxDelay = (ms: number): void => network.setMaxDelay(ms);
  return new RoomHost({ ...common, ...listener, timeline, settings, transport, setMaxDelay });
}

/** Networks that bind the same address share its sockets. */
function openNetworks(network: Network, all: readonly MediaNetwork[]): [LocalNetwork, ...LocalNetwork[]] {
  const bound = new Map<string, Sockets>();
  return all.map((each) => {
    const address = boundAddress(each, all);
    const sockets = bound.get(address) ?? network.socketsOn(address);
    bound.set(address, sockets);
    const own = isWildcard(each.address) ? each.announce : each.address;
    return { ...each, sockets, sourceTag: isWildcard(address) ? network.sourceTag(own) : 0 };
  }) as [LocalNetwork, ...LocalNetwork[]];
}
