import type { Meter } from '../base/meter.ts';
import { systemRandom } from '../base/random.ts';
import type { HostContext } from '../room/context.ts';
import { RoomHost } from '../room/host.ts';
import { DestinationPolicy } from '../transport/destinations.ts';
import { createTransportHost } from '../transport/host.ts';
import type { Network } from '../transport/udp/network.ts';
import type { WorkerSetup } from './messages.ts';

/** Creates a worker's transport layer on its network, and its `RoomHost` on top of that. */
export function openHost(
  network: Network,
  meter: Meter,
  setup: Pick<WorkerSetup, 'media' | 'destinations' | 'ownPorts' | 'sharedPort'>,
  listener: Pick<HostContext, 'emit' | 'checkpointDue' | 'legEnded'>,
): RoomHost {
  const { timeline, sockets, outbox } = network;
  const { media: settings, ownPorts: ports, sharedPort } = setup;
  const common = { meter, random: systemRandom };
  const destinations = new DestinationPolicy(setup.destinations);
  const transport = createTransportHost({
    ...common,
    sockets,
    outbox,
    ports,
    sharedPort,
    destinations,
  });
  const setMaxDelay = (ms: number): void => network.setMaxDelay(ms);
  return new RoomHost({ ...common, ...listener, timeline, settings, transport, setMaxDelay });
}
