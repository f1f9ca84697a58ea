import type { Timer } from '../../base/timeline.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { Limit } from './messages.ts';
import { holdOff, type PausePeer } from './peer.ts';

/** The limits that a leg has put on one route by TMMBR (RFC 5104 §3.5.4). */
export class TmmbrLimits {
  /** What a TMMBN lists: the bounding set, and any other limit that no single one makes needless. */
  entries: Limit[] = [];
  /** Those that have left the set bind until another receiver has had time to state its own (§4.2.1.2). */
  private lapsing: { limit: Limit; until: number }[] = [];
  private readonly timer: Timer;

  /** `changed` is called in a turn of its own, once for all the requests of a datagram. */
  constructor(
    private readonly peer: PausePeer,
    changed: () => void,
  ) {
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

  /** The bit/s that they leave for payload at so many packets a second (§3.5.4.2). */
  payloadRate(packetRate: number): number {
    const inForce = [...this.entries, ...this.lapsing.map(({ limit }) => limit)];
    return Math.min(...inForce.map(({ bitrate, overhead }) => bitrate - 8 * overhead * packetRate));
  }

  /** Takes the place of its owner's last. */
  add(limit: Limit): void {
    const others = this.entries.filter(({ ssrc }) => ssrc !== limit.ssrc);
    const needless = others.some((other) => implies(other, limit));
    this.replace(needless ? others : [...others.filter((other) => !implies(limit, other)), limit]);
  }

  /** Returns whether it owned a limit. */
  remove(owner: Ssrc): boolean {
    const others = this.entries.filter(({ ssrc }) => ssrc !== owner);
    if (others.length === this.entries.length) return false;
    this.replace(others);
    return true;
  }

  /** With no hold-off. */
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
