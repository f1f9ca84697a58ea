import type { ExtendedSequence } from '../../wire/numbers.ts';
import type { EcnCounters } from '../../wire/rtcp/packets.ts';
import { countsSince, NO_COUNTS } from '../ecn/counters.ts';

const UNCONGESTED = ['notEct', 'ect0', 'ect1'] as const;
const COUNTERS = [...UNCONGESTED, 'ce', 'lost', 'duplicates'] as const;

/** Totals are stored again after this many packets, so that a restarted server can count the wraps since. */
const MAX_UNSTORED_PACKETS = 16_384;

/** What has become of a stream's packets, up to and including `highest`. */
export interface Totals {
  highest: ExtendedSequence;
  counters: EcnCounters;
  /** The mark that most recent packets had. */
  usual: (typeof UNCONGESTED)[number];
}

/**
 * Returns the counters as they stand at a later packet, if nothing is known of those in between. They count
 * as delivered with the usual mark, because a sender expects every packet to be accounted for
 * (RFC 6679 §7.4).
 */
export function extrapolate({ highest, counters, usual }: Totals, later: ExtendedSequence): EcnCounters {
  return { ...counters, [usual]: Math.max(0, counters[usual] + Math.max(0, later - highest)) };
}

/** Returns the totals that follow `previous`, with the usual mark taken from the packets between the two. */
export function totalsAfter(
  previous: Totals | undefined,
  highest: ExtendedSequence,
  counters: EcnCounters,
): Totals {
  const change = countsSince(counters, previous?.counters ?? NO_COUNTS);
  const usual = UNCONGESTED.reduce((a, b) => (change[b] > change[a] ? b : a), previous?.usual ?? 'notEct');
  return { highest, counters, usual };
}

/**
 * The counters that a peer has been told about one stream. The usual mark's counter follows from the sequence
 * number, so they have to be stored only when one of the others changes.
 */
export class CumulativeCounts {
  latest: Totals | undefined;
  /** The latest totals that `note` asked to have stored. */
  private stored: Totals | undefined;

  constructor(restored?: Totals) {
    this.latest = this.stored = restored;
  }

  /** Takes the figures of a report. Returns whether they have to be stored before it is sent. */
  note(highest: ExtendedSequence, counters: EcnCounters): boolean {
    const { latest, stored } = this;
    if (latest && highest < latest.highest) return false;
    this.latest = totalsAfter(latest, highest, counters);
    if (stored && followsFrom(this.latest, stored)) return false;
    this.stored = this.latest;
    return true;
  }
}

function followsFrom({ highest, counters }: Totals, stored: Totals): boolean {
  const error = countsSince(counters, extrapolate(stored, highest));
  const isRecent = highest - stored.highest <= MAX_UNSTORED_PACKETS;
  // Report blocks alone have no marks, so the usual mark's counter may be lower than it would be restored.
  return isRecent && COUNTERS.every((name) => (name === stored.usual ? error[name] <= 0 : error[name] === 0));
}
