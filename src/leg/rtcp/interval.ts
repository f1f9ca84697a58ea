import type { Random } from '../../base/random.ts';
import type { RtcpDescription } from '../description.ts';

/** The minimum interval of RFC 3550 §6.2, in ms. */
const AVP_MINIMUM = 5000;
/**
 * AVPF has no minimum interval. Weir sets one, so that a peer's `b=` line cannot make it send RTCP in a tight
 * loop.
 */
const AVPF_MINIMUM = 50;
/** The minimum delay of the first report in a multiparty session (RFC 4585 §3.5.1). */
const MULTIPARTY_INITIAL_MINIMUM = 1000;
/**
 * These defaults apply when the SDP gives no bandwidth. They allow prompt feedback, but only one regular
 * report a second.
 */
const DEFAULT_SESSION_BANDWIDTH = 1_000_000;
const DEFAULT_TRR_INTERVAL = 1000;

/** The state of the session that the RTCP interval depends on. */
export interface Group {
  members: number;
  senders: number;
  /** `avg_rtcp_size`, in bytes. */
  averageSize: number;
  /** Whether the other members have more than one CNAME (RFC 8108 §5.4.2). */
  multiparty: boolean;
}

/** The RTCP bandwidth of senders and of receivers, in bit/s (RFC 3556 §3). */
function shares(description: RtcpDescription): { rs: number; rr: number } {
  const total = 0.05 * (description.sessionBandwidth || DEFAULT_SESSION_BANDWIDTH);
  const { senderBandwidth: rs, receiverBandwidth: rr } = description;
  if (rs !== undefined) return { rs, rr: rr ?? Math.max(0, total - rs) };
  return rr === undefined ? { rs: total / 4, rr: (total * 3) / 4 } : { rs: Math.max(0, total - rr), rr };
}

/** `b=RS:0` with `b=RR:0` turns RTCP off (RFC 3556 §2). */
export function isRtcpOff(description: RtcpDescription): boolean {
  return description.senderBandwidth === 0 && description.receiverBandwidth === 0;
}

/** The interval at which a sender or a receiver uses up its share; `Infinity` if it has none. */
function bandwidthInterval(description: RtcpDescription, group: Group, sender: boolean): number {
  const { rs, rr } = shares(description);
  const { members, senders } = group;
  const bitMs = group.averageSize * 8 * 1000;
  if (rr === 0 && !(sender && rs > 0)) return Number.POSITIVE_INFINITY;
  if (senders * (rs + rr) > members * rs) return (bitMs * members) / (rs + rr);
  return sender ? (bitMs * senders) / rs : (bitMs * Math.max(1, members - senders)) / rr;
}

/** Td (RFC 3550 §6.3.1), in ms; `Infinity` for a member that may not report. */
export function deterministicInterval(
  description: RtcpDescription,
  group: Group,
  sender: boolean,
  initial: boolean,
): number {
  let minimum = initial ? AVP_MINIMUM / 2 : AVP_MINIMUM;
  if (description.feedbackProfile) {
    minimum = initial && group.multiparty ? MULTIPARTY_INITIAL_MINIMUM : AVPF_MINIMUM;
  }
  return Math.max(minimum, bandwidthInterval(description, group, sender));
}

/**
 * Returns the interval T: between 0.5 and 1.5 times Td, corrected for the bias that timer reconsideration
 * adds (RFC 3550 §6.3.1).
 */
export function randomize(interval: number, random: Random): number {
  return (interval * (0.5 + random())) / (Math.E - 1.5);
}

/** T_rr_interval (RFC 4585 §3.4), in ms; 0 for none. */
export function trrInterval(description: RtcpDescription): number {
  if (!description.feedbackProfile) return 0;
  const signalled =
    description.sessionBandwidth || description.senderBandwidth || description.receiverBandwidth;
  return description.minimumInterval || (signalled ? 0 : DEFAULT_TRR_INTERVAL);
}

/**
 * Returns the settings for a session with only audio. Unless the SDP sets an interval, it reports every 5 s,
 * as browsers do.
 */
export function forAudio(description: RtcpDescription): RtcpDescription {
  const isDefault = !description.minimumInterval && trrInterval(description) > 0;
  return isDefault ? { ...description, minimumInterval: AVP_MINIMUM } : description;
}

/**
 * Returns the mean time between regular reports. It is always finite, because pause and ECN timers are
 * multiples of it.
 */
export function reportingInterval(description: RtcpDescription, group: Group, sender: boolean): number {
  const interval = deterministicInterval(description, group, sender, false);
  return Math.max(Number.isFinite(interval) ? interval : AVP_MINIMUM, trrInterval(description));
}

/**
 * Returns how long a member may be silent: five times a receiver's Td, with the 5 s minimum in every profile
 * (RFC 8108 §7.1.4).
 */
export function memberTimeout(description: RtcpDescription, group: Group): number {
  const intervals = [false, true].map((sender) => bandwidthInterval(description, group, sender));
  return 5 * Math.max(AVP_MINIMUM, intervals.find(Number.isFinite) ?? 0);
}
