import type { Timer } from '../../base/timeline.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { Limit } from './messages.ts';
import { holdOff, type PausePeer } from './peer.ts';

/** The limits that a leg has put on one route by TMMBR (RFC 5104 §3.5.4). */
export class TmmbrLimits {
  /**
   * The limits that a TMMBN lists: each one that no other single limit implies. That includes the bounding
   * set.
   */
  entries: Limit[];
  /**
   * Limits that have been raised or removed. They still apply until another receiver has had time to state
   * its own (§4.2.1.2).
   */
  private lapsing: { limit: Limit; until: number }[] = [];
  private readonly timer: Timer;

  /** `changed` is called from a timer, once for all the requests in a datagram. */
  constructor(
    private readonly peer: PausePeer,
    changed: () => void,
    entries: Limit[] = [],
  ) {
    this.entries = entries;
    this.timer = peer.timeline.timer(() => {
      this.lapsing = this.lapsing.filter(({ until }) => until > peer.timeline.now);
      if (this.lapsing.length > 0) this.timer.at(Math.min(...this.lapsing.map(({ until }) => until)));
      changed();
    });
  }

  /** The lowest limit in force, in bit/s with headers. */
  get bitrate(): number | undefined {
    const bitrate = this.payloadRate(0);
    return Number.isFinite(bitrate) ? bitrate : undefined;
  }

  /** Returns the bit/s that the limits leave for payload at `packetRate` packets a second (§3.5.4.2). */
  payloadRate(packetRate: number): number {
    const inForce = [...this.entries, ...this.lapsing.map(({ limit }) => limit)];
    return Math.min(...inForce.map(({ bitrate, overhead }) => bitrate - 8 * overhead * packetRate));
  }

  /** Adds a limit, which replaces its owner's previous one. */
  add(limit: Limit): void {
    const others = this.entries.filter(({ ssrc }) => ssrc !== limit.ssrc);
    const needless = others.some((other) => implies(other, limit));
    this.replace(needless ? others : [...others.filter((other) => !implies(limit, other)), limit]);
  }

  /** Removes an SSRC's limit, and returns whether it had one. */
  remove(owner: Ssrc): boolean {
    const others = this.entries.filter(({ ssrc }) => ssrc !== owner);
    if (others.length === this.entries.length) return false;
    this.replace(others);
    return true;
  }

  /** Removes every limit at once, with no hold-off. */
  clear(): void {
    if (this.bitrate === undefined) return;
    this.entries = [];
    this.lapsing = [];
    this.timer.after(0);
  }

  close(): void {
    this.clear();
    this.timer.cancel();
  }

  private replace(entries: Limit[]): void {
    const until = this.peer.timeline.now + holdOff(this.peer);
    for (const limit of this.entries)
      if (!entries.some((entry) => implies(entry, limit))) this.lapsing.push({ limit, until });
    this.entries = entries;
    this.timer.after(0);
  }
}

/** Whether a stream within `a` is within `b`, at any packet rate. */
function implies(a: Limit, b: Limit): boolean {
  return a.bitrate <= b.bitrate && a.overhead >= b.overhead;
}
