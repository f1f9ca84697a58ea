import type { DropReason } from '../../base/drops.ts';
import type { Address } from '../udp/address.ts';

/** Whom a link listens to and where it sends: decided by latching, or by ICE. */
export interface Path {
  /** Destinations. One is replaced, never changed in place. */
  readonly rtp: Address | undefined;
  readonly rtcp: Address | undefined;
  /** Why a packet from `source` is not to be read, if it is not. Changes nothing. */
  screen(source: Address, isRtcp: boolean): DropReason | undefined;
  /** A packet that passed `screen` turned out to be valid. */
  heard(source: Address, isRtcp: boolean): void;
  sources(): Address[];
  /** The destinations that were learned from packets, and not from signalling. */
  learned(): { rtp?: Address; rtcp?: Address };
  /** Takes one of those on again after a restart, if it is still allowed. */
  resume(address: Address, isRtcp: boolean): void;
  close(): void;
}
