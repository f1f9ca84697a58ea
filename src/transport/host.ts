import { Checkpoint } from '../base/checkpoint.ts';
import { Drops } from '../base/drops.ts';
import type { Meter } from '../base/meter.ts';
import type { Random } from '../base/random.ts';
import { Tap } from './capture/capture.ts';
import type { DestinationPolicy } from './destinations.ts';
import type { LocalNetwork } from './networks.ts';
import { SocketTransportSet } from './peer/transport-set.ts';
import { PortPool, type PortRange } from './ports.ts';
import { SharedPort } from './shared-port.ts';
import { Ledgers } from './srtp/ledgers.ts';
import type { TransportHost } from './transport.ts';
import type { Outbox } from './udp/outbox.ts';
import type { Streams } from './udp/sockets.ts';

export interface TransportHostOptions {
  meter: Meter;
  random: Random;
  /** The first is the default. */
  networks: readonly [LocalNetwork, ...LocalNetwork[]];
  streams?: Streams;
  outbox: Outbox;
  /** This worker's slice of the media range, from which transports take ports of their own. */
  ports: PortRange;
  sharedPort: number;
  /**
   * Checks the addresses that transports learn from packets. Signalled addresses have been checked already.
   */
  destinations: DestinationPolicy;
}

/**
 * Creates the transport layer of one worker. It binds the shared port at once, and throws a `Refusal` if that
 * is taken.
 */
export function createTransportHost(options: TransportHostOptions): TransportHost {
  const { meter, random, networks, outbox, destinations } = options;
  const shared = new SharedPort(networks, options.sharedPort, new Drops(meter), options.streams);
  const pool = new PortPool(options.ports, random);
  return {
    outbox,
    hasUfrag: (ufrag) => shared.byUfrag.has(ufrag),
    createTransportSet: ({ timeline, checkpoint = new Checkpoint(), drops, onFailure }) =>
      new SocketTransportSet({
        timeline,
        outbox,
        networks,
        pool,
        shared,
        destinations,
        drops,
        checkpoint,
        tap: new Tap(),
        ledgers: new Ledgers(checkpoint, timeline),
        onFailure,
      }),
  };
}
