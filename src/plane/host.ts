import type { Meter } from '../base/meter.ts';
import { systemRandom } from '../base/random.ts';
import { type HostContext, RoomHost } from '../room/host.ts';
import { DestinationPolicy } from '../transport/destinations.ts';
import { createTransport } from '../transport/transport.ts';
import type { Network } from '../transport/udp/network.ts';
import type { WorkerSetup } from './messages.ts';

/** Joins a network, a transport and a host of rooms. */
export function openHost(
  network: Network,
  meter: Meter,
  setup: Pick<WorkerSetup, 'media' | 'destinations' | 'ownPorts' | 'sharedPort'>,
  listener: Pick<HostContext, 'emit' | 'checkpointDue' | 'legEnded'>,
): RoomHost {
  const { timeline, sockets, outbox } = network;
  const { media: settings, ownPorts: ports, sharedPort } = setup;
  const common = { timeline, meter, random: systemRandom };
  const destinations = new DestinationPolicy(setup.destinations);
  const transport = createTransport({ ...common, sockets, outbox, ports, sharedPort, destinations });
  const setPatience = (ms: number): void => network.setPatience(ms);
  return new RoomHost({ ...common, ...listener, settings, transport, setPatience });
}
