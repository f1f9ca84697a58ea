import type { ExtendedSequence } from '../../wire/numbers.ts';
import type { EcnCounters } from '../../wire/rtcp/packets.ts';
import { countsSince, NO_COUNTS } from '../ecn/counters.ts';

const UNCONGESTED = ['notEct', 'ect0', 'ect1'] as const;
const COUNTERS = [...UNCONGESTED, 'ce', 'lost', 'duplicates'] as const;

/** Totals are stored again after this many packets, so that a restarted server can count the wraps since. */
const MAX_UNSTORED_PACKETS = 16_384;
/**
 * The most by which a stored counter is ahead of the true one. A restart overstates losses or CE marks by as
 * much.
 */
const MAX_MARGIN = 64;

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
 * The counters that a peer has been told about one stream. They must never be seen to fall, even after a
 * crash, and yet cannot be stored with every report. The usual mark's counter follows from the sequence
 * number. The others change rarely, so they are stored with a margin, and again when they outgrow it.
 */
export class CumulativeCounts {
  latest: Totals | undefined;
  /** The true counters at the time of the last `save`. */
  private saved: EcnCounters;

  constructor(private stored?: Totals) {
    this.latest = stored;
    this.saved = stored?.counters ?? NO_COUNTS;
  }

  /** Takes the figures of a report. Returns whether they now have to be stored. */
  note(highest: ExtendedSequence, counters: EcnCounters): boolean {
    const { latest, stored } = this;
    if (latest && highest < latest.highest) return false;
    this.latest = totalsAfter(latest, highest, counters);
    if (!stored || highest - stored.highest > MAX_UNSTORED_PACKETS) return true;
    const excess = countsSince(counters, stored.counters);
    return COUNTERS.some((name) => name !== stored.usual && excess[name] > 0);
  }

  save(): Totals | undefined {
    const { latest } = this;
    if (!latest) return undefined;
    const growth = countsSince(latest.counters, this.saved);
    const counters = { ...latest.counters };
    for (const name of COUNTERS) {
      // Too high a count of unmarked packets would look like a path that clears marks.
      if (name === latest.usual || name === 'notEct') continue;
      const margin = Math.min(MAX_MARGIN, 2 * Math.max(0, growth[name]));
      counters[name] += margin;
      counters[latest.usual] -= name === 'duplicates' ? -margin : margin;
    }
    this.saved = latest.counters;
    this.stored = { ...latest, counters };
    return this.stored;
  }
}
