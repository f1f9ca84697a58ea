import type { Ssrc } from '../../wire/numbers.ts';
import type { Limit } from './messages.ts';

/** Limits are repeated at most once in this many ms, so that a sender that ignores them causes no loop. */
const REPEAT_MS = 1000;

/**
 * The limits that a leg believes one route's sender to keep, in a translator. The sender keeps only its
 * bounding set (RFC 5104 §3.5.4.2), so Weir's own TMMBR of zero displaces them, and they must be passed on
 * again when that is lifted.
 */
export class PassedLimits {
  /** Whether they were left by an earlier route, and so the sender may never have had them. */
  isInherited: boolean;
  private repeatedAt = Number.NEGATIVE_INFINITY;

  constructor(public entries: Limit[] = []) {
    this.isInherited = entries.length > 0;
  }

  /** Adds a limit, which replaces its owner's previous one. */
  add(limit: Limit): void {
    this.remove(limit.ssrc);
    this.entries = [...this.entries, limit];
  }

  remove(owner: Ssrc): void {
    this.entries = this.entries.filter(({ ssrc }) => ssrc !== owner);
  }

  /** Returns the limits to pass on again, which are those below all that the sender has listed. */
  takeMissing(listed: readonly Limit[], now: number): Limit[] {
    this.isInherited = false;
    if (now < this.repeatedAt + REPEAT_MS) return [];
    const missing = this.entries.filter(({ bitrate }) => listed.every((each) => each.bitrate > bitrate));
    if (missing.length > 0) this.repeatedAt = now;
    return missing;
  }
}
