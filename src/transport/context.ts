import type { DestinationPolicy } from './destinations.ts';
import type { PortPool } from './ports.ts';
import type { SharedPort } from './shared-port.ts';
import type { SrtpContext } from './srtp/session.ts';

/** What the links of one leg share. */
export interface LinkContext extends SrtpContext {
  readonly pool: PortPool;
  readonly shared: SharedPort;
  readonly destinations: DestinationPolicy;
  onFailure(cause: string): void;
}
