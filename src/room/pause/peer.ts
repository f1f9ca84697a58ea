import type { Drops } from '../../base/drops.ts';
import type { Meter } from '../../base/meter.ts';
import type { Random } from '../../base/random.ts';
import type { Timeline } from '../../base/timeline.ts';
import type { Format } from '../../leg/description.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { PauseEntry } from '../../wire/rtcp/pause-entries.ts';

/** One leg's session, as pausing sees it. Read afresh at each use. Times are in ms. */
export interface PausePeer {
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly drops: Drops;
  /** Weir's own. */
  readonly ssrc: Ssrc;
  readonly pauseDialect: 'rfc7728' | 'draft';
  readonly roundTrip: number | undefined;
  /** T_dither_max (RFC 4585 §3.4). */
  readonly ditherMax: number;
  readonly reportInterval: number;
  /** Distinct remote CNAMEs. */
  readonly endpoints: number;
  /** `b=AS` or `b=TIAS`, in bit/s: what a TMMBR that resumes a stream asks for. */
  readonly sessionBandwidth?: number | undefined;
  /** Sends at once. */
  sendFeedback(packets: RtcpPacket[]): void;
}

export type Dialect = 'rfc7728' | 'draft' | 'tmmbr';

/** How a stream is paused on this leg, if at all. TMMBR yields to `ccm pause` (RFC 7728 §8). */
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

/** Whether Weir's side of the agreement covers the message. */
export function agreedTo(format: Format, action: 'send' | 'receive', type: PauseEntry['type']): boolean {
  return format.pause !== undefined && CONFIGS[type][action].includes(format.pause.config);
}

/** RFC 7728 §8.1. */
const UNKNOWN_ROUND_TRIP = 500;
/** The round trip comes from the peer's reports, so it may be absurd. */
const LONGEST_ROUND_TRIP = 3000;

export function roundTripOf(peer: PausePeer, unknown = UNKNOWN_ROUND_TRIP): number {
  return Math.min(peer.roundTrip ?? unknown, LONGEST_ROUND_TRIP);
}

/** Long enough for another receiver to see a PAUSE and object (RFC 7728 §6.2). */
export function holdOff(peer: PausePeer): number {
  return 2 * roundTripOf(peer) + peer.ditherMax;
}

/** The pace of repetitions: the report interval, which a generous RTCP bandwidth can make tiny. */
export function regularInterval(peer: PausePeer): number {
  return Math.min(Math.max(peer.reportInterval, 500), 10_000);
}
