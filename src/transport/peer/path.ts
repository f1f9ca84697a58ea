import type { DropReason } from '../../base/drops.ts';
import type { Address } from '../udp/address.ts';

/** Decides which source addresses a transport accepts and where it sends. Latching and ICE implement it. */
export interface Path {
  /** Where RTP and RTCP are sent. A new destination is a new object, so callers may keep these. */
  readonly rtp: Address | undefined;
  readonly rtcp: Address | undefined;
  /** Returns why a packet from `source` must be dropped unread, or undefined. It changes no state. */
  screen(source: Address, isRtcp: boolean): DropReason | undefined;
  /**
   * Called when a packet that passed `screen` has proved valid. This may move a destination. `isLate` is set
   * for an SRTP packet that is not its sender's newest.
   */
  heard(source: Address, isRtcp: boolean, isLate?: boolean): void;
  /** The addresses that are accepted now, for statistics. */
  sources(): Address[];
  /** The destinations that were learned from packets rather than signalled, for the checkpoint. */
  learned(): { rtp?: Address; rtcp?: Address };
  /** Restores a learned destination after a restart, if the policy still allows it. */
  resume(address: Address, isRtcp: boolean): void;
  close(): void;
}
