import { Checkpoint } from '../base/checkpoint.ts';
import { Drops } from '../base/drops.ts';
import type { Meter } from '../base/meter.ts';
import type { Random } from '../base/random.ts';
import { Tap } from './capture/capture.ts';
import type { DestinationPolicy } from './destinations.ts';
import type { Transport } from './link.ts';
import { UdpLinkSet } from './link-set.ts';
import { PortPool, type PortRange } from './ports.ts';
import { SharedPort } from './shared-port.ts';
import type { ShortcutTable } from './shortcuts/table.ts';
import { Ledgers } from './srtp/ledgers.ts';
import type { Outbox } from './udp/outbox.ts';
import type { Sockets } from './udp/sockets.ts';

export interface TransportOptions {
  meter: Meter;
  random: Random;
  sockets: Sockets;
  outbox: Outbox;
  shortcuts?: ShortcutTable;
  /** Where links take their own ports from. It leaves out every worker's shared port. */
  ports: PortRange;
  sharedPort: number;
  /** Judges the addresses that links learn. Signalled ones are checked before they get here. */
  destinations: DestinationPolicy;
}

/** One worker's transport. It binds the shared port at once, and throws a `Refusal` if that is taken. */
export function createTransport(options: TransportOptions): Transport {
  const { meter, random, sockets, outbox, shortcuts, destinations } = options;
  const shared = new SharedPort(sockets, options.sharedPort, new Drops(meter));
  const pool = new PortPool(sockets, options.ports, random);
  return {
    writer: outbox,
    spare: outbox.spare,
    shortcuts,
    createLinkSet: ({ scope, checkpoint = new Checkpoint(), drops, onFailure }) =>
      new UdpLinkSet({
        timeline: scope,
        outbox,
        pool,
        shared,
        destinations,
        drops,
        checkpoint,
        tap: new Tap(),
        ledgers: new Ledgers(checkpoint, scope),
        onFailure,
      }),
  };
}
