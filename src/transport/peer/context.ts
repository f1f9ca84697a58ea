import type { Checkpoint } from '../../base/checkpoint.ts';
import type { DestinationPolicy } from '../destinations.ts';
import type { LocalNetwork } from '../networks.ts';
import type { PortPool } from '../ports.ts';
import type { SharedPort } from '../shared-port.ts';
import type { RtpTransportContext } from './rtp-transport.ts';

/** What the transports of one leg share. */
export interface TransportContext extends RtpTransportContext {
  readonly checkpoint: Checkpoint;
  /** The first is the default. */
  readonly networks: readonly [LocalNetwork, ...LocalNetwork[]];
  readonly pool: PortPool;
  readonly shared: SharedPort;
  readonly destinations: DestinationPolicy;
  onFailure(cause: string): void;
}
