import type { MediaKind } from './description.ts';

/** The settings of the server and the room that apply to each leg. */
export interface LegSettings {
  readonly dscp: Readonly<Record<MediaKind, number>>;
  /** In seconds; 0 for never. */
  readonly idleTimeout: number;
  readonly maxSsrcsPerLeg: number;
  /** RTP packets a second from one leg. */
  readonly maxPacketRate: number;
}
