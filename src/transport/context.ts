import type { Checkpoint } from '../base/checkpoint.ts';
import type { ChannelContext } from './channel.ts';
import type { DestinationPolicy } from './destinations.ts';
import type { Scope } from './link.ts';
import type { PortPool } from './ports.ts';
import type { SharedPort } from './shared-port.ts';

/** What the links of one leg share. */
export interface LinkContext extends ChannelContext {
  readonly timeline: Scope;
  readonly checkpoint: Checkpoint;
  readonly pool: PortPool;
  readonly shared: SharedPort;
  readonly destinations: DestinationPolicy;
  onFailure(cause: string): void;
}
