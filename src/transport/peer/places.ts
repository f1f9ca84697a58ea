import type { Address } from '../udp/address.ts';

/** A sender and when it last sent something valid. */
export class Source {
  constructor(
    readonly address: Address,
    readonly since: number,
    public heard = since,
  ) {}
}

/**
 * The places that a link has for senders of one kind of packet, RTP or RTCP.
 * A sender holds its place for as long as it has been heard after a given `cutoff` time.
 */
export class Places {
  capacity = 1;
  /** The signalled source is never turned away, but takes a place like any other. */
  signalledHeard = Number.NEGATIVE_INFINITY;
  /** When any source was last heard. */
  heard = Number.NEGATIVE_INFINITY;
  /** When a source last took a place. */
  latchedAt = Number.NEGATIVE_INFINITY;
  /** Oldest first. */
  latched: Source[] = [];

  find(address: Address): Source | undefined {
    for (let i = 0; i < this.latched.length; i++) {
      const source = this.latched[i] as Source;
      if (source.address.equals(address)) return source;
    }
    return undefined;
  }

  vacancies(cutoff: number): number {
    let vacant = this.signalledHeard > cutoff ? this.capacity - 1 : this.capacity;
    for (let i = 0; i < this.latched.length; i++) if ((this.latched[i] as Source).heard > cutoff) vacant--;
    return vacant;
  }

  latch(address: Address, now: number, cutoff: number): Source {
    const source = new Source(address.clone(), now);
    this.latched = [...this.latched.filter(({ heard }) => heard > cutoff), source];
    this.latchedAt = now;
    return source;
  }

  /** Makes room for the signalled source, or fits a smaller capacity. The silent go first, then the newest. */
  trim(cutoff: number): void {
    const room = this.signalledHeard > cutoff ? this.capacity - 1 : this.capacity;
    if (this.latched.length > room) this.keep(room, cutoff);
  }

  private keep(count: number, cutoff: number): void {
    this.latched = this.latched.filter(({ heard }) => heard > cutoff).slice(0, count);
  }
}
