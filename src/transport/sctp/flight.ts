import { DATA_HEADER, type ForwardTsn, type Sack, type Tsn } from './chunks.ts';
import type { Fragment, Outgoing } from './send-queue.ts';

/** How many SACKs must report a chunk missing before it counts as lost (RFC 9260 §7.2.4). */
const MISSES = 3;
const MAX_SKIPPED_STREAMS = 256;

type State = 'in-flight' | 'lost' | 'acked' | 'abandoned';

export interface Sent extends Fragment {
  readonly tsn: Tsn;
  state: State;
  sentAt: number;
  transmissions: number;
  misses: number;
  /**
   * The highest TSN that had been assigned when this chunk was last sent. Only an acknowledgement of a later
   * one shows that this copy is missing.
   */
  sentAfter: Tsn;
}

/** What a SACK newly acknowledged, and what it showed to be lost. */
export interface SackResult {
  bytes: number;
  /** The newest acknowledged chunk that was sent only once, and so gives a valid round-trip time. */
  timed?: Sent;
  missing: Sent[];
}

export const sizeOf = ({ payload }: Fragment): number => DATA_HEADER + payload.length;

/** The chunks between the peer's cumulative acknowledgement and the last TSN assigned. */
export class Flight {
  readonly chunks: Sent[] = [];
  /** The bytes of the chunks that are in flight. */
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
    this.bytes += sizeOf(sent) * (Number(state === 'in-flight') - Number(sent.state === 'in-flight'));
    this.lost += Number(state === 'lost') - Number(sent.state === 'lost');
    sent.state = state;
  }

  /** Applies a SACK. `cumulative` must lie between `acked` and `lastTsn`. */
  acknowledge(cumulative: Tsn, gaps: Sack['gaps']): SackResult {
    const result: SackResult = { bytes: 0, missing: [] };
    let newest = cumulative;
    const take = (sent: Sent) => {
      if (sent.state === 'acked' || sent.state === 'abandoned') return;
      result.bytes += sizeOf(sent);
      if (sent.transmissions === 1) result.timed = sent;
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
    result.missing = this.chunks
      .slice(0, newest - cumulative)
      .filter((sent) => sent.state === 'in-flight' && sent.sentAfter < newest && ++sent.misses >= MISSES);
    return result;
  }

  /**
   * Returns the chunks to send again after a timeout. If the first chunk was acknowledged only in a gap
   * block, the peer has reneged, and acknowledged chunks are included.
   */
  unconfirmed(): Sent[] {
    const reneged = this.chunks[0]?.state === 'acked';
    return this.chunks.filter(({ state }) => state === 'in-flight' || (reneged && state === 'acked'));
  }

  abandon(message: Outgoing): void {
    const start = Math.max(0, message.firstTsn - this.acked - 1);
    for (let at = start; this.chunks[at]?.message === message; at++)
      this.mark(this.chunks[at] as Sent, 'abandoned');
  }

  /**
   * Returns the FORWARD TSN that lets the peer skip abandoned chunks (RFC 3758 §3.5), if there are any to
   * skip.
   */
  forward(): ForwardTsn | undefined {
    const skipped = new Map<number, number>();
    let cumulative = this.acked;
    for (const { state, tsn, message } of this.chunks) {
      // Going on past acknowledged chunks of unordered, unreliable messages lets one FORWARD TSN skip many
      // gaps.
      if (state === 'acked' && message.unordered && isUnreliable(message)) continue;
      if (state !== 'abandoned' || (skipped.size === MAX_SKIPPED_STREAMS && !skipped.has(message.stream)))
        break;
      cumulative = tsn;
      if (!message.unordered) skipped.set(message.stream, message.ssn);
    }
    return cumulative > this.acked ? { cumulative, skipped: [...skipped] } : undefined;
  }
}

function isUnreliable({ maxRetransmits, expiresAt }: Outgoing): boolean {
  return Number.isFinite(maxRetransmits) || Number.isFinite(expiresAt);
}
