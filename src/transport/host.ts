import { Checkpoint } from '../base/checkpoint.ts';
import { Drops } from '../base/drops.ts';
import type { Meter } from '../base/meter.ts';
import type { Random } from '../base/random.ts';
import { Tap } from './capture/capture.ts';
import type { DestinationPolicy } from './destinations.ts';
import { SocketTransportSet } from './peer/transport-set.ts';
import { PortPool, type PortRange } from './ports.ts';
import { SharedPort } from './shared-port.ts';
import { Ledgers } from './srtp/ledgers.ts';
import type { TransportHost } from './transport.ts';
import type { Outbox } from './udp/outbox.ts';
import type { Sockets } from './udp/sockets.ts';

export interface TransportHostOptions {
  meter: Meter;
  random: Random;
  sockets: Sockets;
  outbox: Outbox;
  /** This worker's slice of the media range, from which transports take ports of their own. */
  ports: PortRange;
  sharedPort: number;
  /** Checks the addresses that transports learn from packets. Signalled addresses have been checked already. */
  destinations: DestinationPolicy;
}

/**
 * Creates the transport layer of one worker. It binds the shared port at once, and throws a `Refusal` if that
 * is taken.
 */
export function createTransportHost(options: TransportHostOptions): TransportHost {
  const { meter, random, sockets, outbox, destinations } = options;
  const shared = new SharedPort(sockets, options.sharedPort, new Drops(meter));
  const pool = new PortPool(sockets, options.ports, random);
  return {
    outbox,
    createTransportSet: ({ timeline, checkpoint = new Checkpoint(), drops, onFailure }) =>
      new SocketTransportSet({
        timeline,
        outbox,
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
