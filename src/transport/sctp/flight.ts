import { DATA_HEADER, type ForwardTsn, type Sack, type Tsn } from './chunks.ts';
import type { Fragment, Outgoing } from './send-queue.ts';

/** SACKs that must pass over a chunk before it counts as lost (RFC 9260 §7.2.4). */
const MISSES = 3;
const MAX_SKIPPED_STREAMS = 256;

type State = 'flying' | 'lost' | 'acked' | 'abandoned';

export interface Sent extends Fragment {
  readonly tsn: Tsn;
  state: State;
  sentAt: number;
  transmissions: number;
  misses: number;
  /** The highest TSN when it was last sent. Only news of a later one says that this copy is missing. */
  sentAfter: Tsn;
}

/** What a SACK told that was new. */
export interface News {
  bytes: number;
  /** The latest of the chunks acknowledged that was sent only once, and so can time the path. */
  timed?: Sent;
  missing: Sent[];
}

export const sizeOf = ({ payload }: Fragment): number => DATA_HEADER + payload.length;

/** The chunks between the peer's cumulative acknowledgement and the last TSN assigned. */
export class Flight {
  readonly chunks: Sent[] = [];
  /** Of the chunks that are taken to be in the network. */
  bytes = 0;
  private lost = 0;

  constructor(public acked: Tsn) {}

  get lastTsn(): Tsn {
    return this.acked + this.chunks.length;
  }

  get firstLost(): Sent | undefined {
    return this.lost > 0 ? this.chunks.find(({ state }) => state === 'lost') : undefined;
  }

  /** Gives the fragment the next TSN. It counts as lost until it is sent. */
  add(fragment: Fragment): Sent {
    const tsn = this.lastTsn + 1;
    const sent: Sent = {
      ...fragment,
      tsn,
      state: 'lost',
      sentAt: 0,
      transmissions: 0,
      misses: 0,
      sentAfter: tsn,
    };
    this.chunks.push(sent);
    this.lost++;
    return sent;
  }

  mark(sent: Sent, state: State): void {
    this.bytes += sizeOf(sent) * (Number(state === 'flying') - Number(sent.state === 'flying'));
    this.lost += Number(state === 'lost') - Number(sent.state === 'lost');
    sent.state = state;
  }

  /** `cumulative` lies from `acked` to `lastTsn`. */
  acknowledge(cumulative: Tsn, gaps: Sack['gaps']): News {
    const news: News = { bytes: 0, missing: [] };
    let newest = cumulative;
    const take = (sent: Sent) => {
      if (sent.state === 'acked' || sent.state === 'abandoned') return;
      news.bytes += sizeOf(sent);
      if (sent.transmissions === 1) news.timed = sent;
      newest = Math.max(newest, sent.tsn);
      this.mark(sent, 'acked');
    };
    for (const sent of this.chunks.splice(0, cumulative - this.acked)) take(sent);
    this.acked = cumulative;
    let covered = 0;
    for (const [first, last] of gaps) {
      for (const sent of this.chunks.slice(Math.max(first - 1, covered), last)) take(sent);
      covered = Math.max(covered, last);
    }
    news.missing = this.chunks
      .slice(0, newest - cumulative)
      .filter((sent) => sent.state === 'flying' && sent.sentAfter < newest && ++sent.misses >= MISSES);
    return news;
  }

  /** After a timeout. A first chunk that was acknowledged, yet not cumulatively, means that the peer reneged. */
  unconfirmed(): Sent[] {
    const reneged = this.chunks[0]?.state === 'acked';
    return this.chunks.filter(({ state }) => state === 'flying' || (reneged && state === 'acked'));
  }

  abandon(message: Outgoing): void {
    const start = Math.max(0, message.firstTsn - this.acked - 1);
    for (let at = start; this.chunks[at]?.message === message; at++)
      this.mark(this.chunks[at] as Sent, 'abandoned');
  }

  /** How far the peer may skip (RFC 3758 §3.5), if at all. */
  forward(): ForwardTsn | undefined {
    const skipped = new Map<number, number>();
    let cumulative = this.acked;
    for (const { state, tsn, message } of this.chunks) {
      // Passing what has arrived and was expendable anyway skips many gaps in one round trip.
      if (state === 'acked' && message.unordered && isExpendable(message)) continue;
      if (state !== 'abandoned' || (skipped.size === MAX_SKIPPED_STREAMS && !skipped.has(message.stream)))
        break;
      cumulative = tsn;
      if (!message.unordered) skipped.set(message.stream, message.ssn);
    }
    return cumulative > this.acked ? { cumulative, skipped: [...skipped] } : undefined;
  }
}

function isExpendable({ maxRetransmits, expiresAt }: Outgoing): boolean {
  return Number.isFinite(maxRetransmits) || Number.isFinite(expiresAt);
}
