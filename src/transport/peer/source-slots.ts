import type { Address } from '../udp/address.ts';

/** A source address that has latched. */
export class LatchedSource {
  /** When its last valid packet arrived. */
  heard: number;
  /** Whether it gives up its slot to any new source, even while it is sending. */
  provisional = false;

  constructor(
    readonly address: Address,
    /** When it latched. */
    readonly since: number,
  ) {
    this.heard = since;
  }
}

/**
 * The sources that a transport accepts for one kind of packet, RTP or RTCP. There is one slot per m-line.
 * A source keeps its slot while it has been heard after the `cutoff` time that each method is given.
 */
export class SourceSlots {
  capacity = 1;
  /** When the signalled address was last heard. It is never refused, but fills a slot while it sends. */
  signalledHeard = Number.NEGATIVE_INFINITY;
  /** When any source was last heard. */
  heard = Number.NEGATIVE_INFINITY;
  /** When a source last latched. */
  latchedAt = Number.NEGATIVE_INFINITY;
  /** The latched sources, oldest first. */
  latched: LatchedSource[] = [];

  find(address: Address): LatchedSource | undefined {
    for (let i = 0; i < this.latched.length; i++) {
      const source = this.latched[i] as LatchedSource;
      if (source.address.equals(address)) return source;
    }
    return undefined;
  }

  /** How many slots a new source cannot take. */
  occupied(cutoff: number): number {
    let count = this.signalledHeard > cutoff ? 1 : 0;
    for (let i = 0; i < this.latched.length; i++) {
      const source = this.latched[i] as LatchedSource;
      if (source.heard > cutoff && !source.provisional) count++;
    }
    return count;
  }

  /**
   * Gives `address` a slot. If none is free, it takes that of a provisional source, or else of the quietest.
   */
  latch(address: Address, now: number, cutoff: number): LatchedSource {
    if (this.capacity === 1) this.signalledHeard = Number.NEGATIVE_INFINITY;
    const live = this.latched.filter(({ heard }) => heard > cutoff);
    const kept = live
      .toSorted((a, b) => Number(a.provisional) - Number(b.provisional) || b.heard - a.heard)
      .slice(0, this.room(cutoff) - 1);
    const source = new LatchedSource(address.clone(), now);
    this.latched = [...live.filter((other) => kept.includes(other)), source];
    this.latchedAt = now;
    return source;
  }

  /** Evicts sources until the rest fit beside the signalled one: silent ones first, then the newest. */
  trim(cutoff: number): void {
    const room = this.room(cutoff);
    if (this.latched.length > room) this.keepOldest(room, cutoff);
  }

  /** Evicts every source that is not on the host of `address`. */
  keepHost(address: Address): void {
    this.latched = this.latched.filter((source) => source.address.sameHost(address));
  }

  private room(cutoff: number): number {
    return this.signalledHeard > cutoff ? this.capacity - 1 : this.capacity;
  }

  private keepOldest(count: number, cutoff: number): void {
    this.latched = this.latched.filter(({ heard }) => heard > cutoff).slice(0, count);
  }
}
