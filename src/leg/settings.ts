import type { MediaKind } from './description.ts';

/** The settings of the server and the room that apply to each leg. */
export interface LegSettings {
  readonly dscp: Readonly<Record<MediaKind, number>>;
  /** In seconds; 0 for never. */
  readonly idleTimeout: number;
  /** With `l4s`, legs that give RFC 8888 feedback are sent ECT(1). */
  readonly ecn?: 'negotiated' | 'l4s';
  readonly maxSsrcsPerLeg: number;
  /** RTP packets a second from one leg. */
  readonly maxPacketRate: number;
}
