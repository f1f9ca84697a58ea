import type { Drops } from '../../base/drops.ts';
import type { Meter } from '../../base/meter.ts';
import type { Random } from '../../base/random.ts';
import type { Timeline } from '../../base/timeline.ts';
import type { Format } from '../../leg/description.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { PauseEntry } from '../../wire/rtcp/pause-entries.ts';

/**
 * The parts of a session that pausing uses. Do not cache its fields, because they change. Times are in ms.
 */
export interface PausePeer {
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly drops: Drops;
  /** Weir's own SSRC in the session. */
  readonly ssrc: Ssrc;
  readonly pauseDialect: 'rfc7728' | 'draft';
  readonly roundTrip: number | undefined;
  /** T_dither_max (RFC 4585 §3.4). */
  readonly ditherMax: number;
  readonly reportInterval: number;
  /** How many distinct CNAMEs the leg has. */
  readonly endpoints: number;
  /** The session's `b=AS` or `b=TIAS`, in bit/s. A TMMBR that resumes a stream asks for this rate. */
  readonly sessionBandwidth?: number | undefined;
  /** Sends the packets at once, outside the RTCP schedule. */
  sendFeedback(packets: RtcpPacket[]): void;
}

export type Dialect = 'rfc7728' | 'draft' | 'tmmbr';

/** Returns how a stream is paused on this leg, if at all. `ccm pause` is preferred to TMMBR (RFC 7728 §8). */
export function dialectOf(peer: PausePeer, format: Format): Dialect | undefined {
  if (format.pause) return peer.pauseDialect;
  return format.feedback.includes('ccm tmmbr') ? 'tmmbr' : undefined;
}

/** The `config` values that send and receive each message (RFC 7728 figure 7). */
const CONFIGS: Record<PauseEntry['type'], { send: number[]; receive: number[] }> = {
  pause: { send: [1, 2, 4], receive: [1, 3, 5] },
  resume: { send: [1, 2, 4], receive: [1, 3, 5] },
  paused: { send: [1, 2, 3, 5, 6, 8], receive: [1, 2, 3, 4, 6, 7] },
  refused: { send: [1, 3, 5], receive: [1, 2, 4] },
};

/** Whether the negotiated `config` lets Weir send or receive the message. */
export function agreedTo(format: Format, action: 'send' | 'receive', type: PauseEntry['type']): boolean {
  return format.pause !== undefined && CONFIGS[type][action].includes(format.pause.config);
}

/** The round trip to assume until one is measured (RFC 7728 §8.1). */
const UNKNOWN_ROUND_TRIP = 500;
/** The round trip is capped, because it is computed from the peer's reports and may be absurd. */
const LONGEST_ROUND_TRIP = 3000;

export function roundTripOf(peer: PausePeer, unknown = UNKNOWN_ROUND_TRIP): number {
  return Math.min(peer.roundTrip ?? unknown, LONGEST_ROUND_TRIP);
}

/** Returns the hold-off: the time in which another receiver can see a PAUSE and object (RFC 7728 §6.2). */
export function holdOff(peer: PausePeer): number {
  return 2 * roundTripOf(peer) + peer.ditherMax;
}

/**
 * Returns the time between repetitions. It is the report interval within bounds, because a large RTCP
 * bandwidth makes that tiny.
 */
export function regularInterval(peer: PausePeer): number {
  return Math.min(Math.max(peer.reportInterval, 500), 10_000);
}
