import { sequenceDistance } from '../../wire/numbers.ts';
import type { EcnCounters } from '../../wire/rtcp/packets.ts';

export const NO_COUNTS: Readonly<EcnCounters> = {
  ect0: 0,
  ect1: 0,
  ce: 0,
  notEct: 0,
  lost: 0,
  duplicates: 0,
};

/**
 * Returns the difference between two reports' counters, allowing for wraps. It is signed, because `lost`
 * falls when a late packet arrives.
 */
export function countsSince(now: EcnCounters, before: EcnCounters): EcnCounters {
  return {
    ect0: (now.ect0 - before.ect0) | 0,
    ect1: (now.ect1 - before.ect1) | 0,
    ce: sequenceDistance(now.ce, before.ce),
    notEct: sequenceDistance(now.notEct, before.notEct),
    lost: sequenceDistance(now.lost, before.lost),
    duplicates: sequenceDistance(now.duplicates, before.duplicates),
  };
}

/** Returns `a` plus `b`, or with a `sign` of -1, minus it. */
export function addCounts(a: EcnCounters, b: EcnCounters, sign = 1): EcnCounters {
  return {
    ect0: a.ect0 + sign * b.ect0,
    ect1: a.ect1 + sign * b.ect1,
    ce: a.ce + sign * b.ce,
    notEct: a.notEct + sign * b.notEct,
    lost: a.lost + sign * b.lost,
    duplicates: a.duplicates + sign * b.duplicates,
  };
}

/** Whether a counter that can only grow has fallen. */
export function runsBackwards({ ect0, ect1, ce, notEct, duplicates }: EcnCounters): boolean {
  return Math.min(ect0, ect1, ce, notEct, duplicates) < 0;
}

/** Returns how many sequence numbers the counters cover (RFC 6679 §8.2). */
export function span({ ect0, ect1, ce, notEct, lost, duplicates }: EcnCounters): number {
  return ect0 + ect1 + ce + notEct + lost - duplicates;
}

/** Truncates each total to the width of its field on the wire. */
export function wrapCounts({ ect0, ect1, ce, notEct, lost, duplicates }: EcnCounters): EcnCounters {
  return {
    ect0: ect0 >>> 0,
    ect1: ect1 >>> 0,
    ce: ce & 0xffff,
    notEct: notEct & 0xffff,
    lost: lost & 0xffff,
    duplicates: duplicates & 0xffff,
  };
}
