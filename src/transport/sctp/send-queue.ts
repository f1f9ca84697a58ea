import { MAX_FRAGMENT, type Tsn } from './chunks.ts';
import { costOf } from './limits.ts';
import type { Message } from './reassembly.ts';

/** How a message is to be delivered. With neither limit, it is reliable (RFC 3758 §4.1, RFC 7496 §3.1). */
export interface Delivery {
  unordered: boolean;
  maxRetransmits?: number;
  /** For how many ms the message is worth sending. */
  lifetime?: number;
}

export interface Outgoing extends Message {
  unordered: boolean;
  maxRetransmits: number;
  expiresAt: number;
  /** The round of transmission in which the message was queued. */
  round: number;
  /** These three fields are set as the message is sent. */
  ssn: number;
  firstTsn: Tsn;
  offset: number;
}

export interface Fragment {
  message: Outgoing;
  payload: Buffer;
  begins: boolean;
  ends: boolean;
}

/** Marks a reset in a stream's queue. The messages behind it wait until the peer has agreed to the reset. */
const RESET = 'reset';

interface Stream {
  readonly id: number;
  items: (Outgoing | typeof RESET)[];
  cost: number;
  ssn: number;
  lastTsn: Tsn;
}

/** Holds the messages that have no TSN yet. Streams take turns, a message at a time. */
export class SendQueue {
  /** The cost of all the queued messages. */
  cost = 0;
  expired = 0;
  private round = 0;
  private readonly streams = new Map<number, Stream>();
  /** The streams whose queues begin with a message, in the order of their turns. */
  private readonly ready = new Set<Stream>();
  /** The streams whose queues begin with a reset. */
  private readonly resetting = new Set<Stream>();

  get empty(): boolean {
    return this.ready.size === 0;
  }

  costOn(stream: number): number {
    return this.streams.get(stream)?.cost ?? 0;
  }

  push(message: Message, { unordered, maxRetransmits, lifetime }: Delivery, now: number): void {
    const stream = this.streamOf(message.stream);
    stream.items.push({
      ...message,
      unordered,
      maxRetransmits: maxRetransmits ?? Number.POSITIVE_INFINITY,
      expiresAt: now + (lifetime ?? Number.POSITIVE_INFINITY),
      round: this.round,
      ssn: 0,
      firstTsn: 0,
      offset: 0,
    });
    this.charge(stream, costOf(message.payload));
    this.classify(stream);
  }

  /**
   * Queues a reset of a stream. With `discard`, it first drops the messages since the last reset that have
   * not begun to be sent.
   */
  reset(id: number, discard: boolean): void {
    const stream = this.streamOf(id);
    for (let last = stream.items.at(-1); discard && last && last !== RESET; last = stream.items.at(-1)) {
      if (last.offset > 0) break;
      stream.items.pop();
      this.charge(stream, -costOf(last.payload));
    }
    if (stream.items.at(-1) !== RESET) stream.items.push(RESET);
    this.classify(stream);
  }

  /**
   * Returns the streams that can be reset now, given that the peer has acknowledged every TSN up to `acked`.
   */
  resettable(acked: Tsn): number[] {
    return [...this.resetting].filter(({ lastTsn }) => lastTsn <= acked).map(({ id }) => id);
  }

  wasReset(id: number): void {
    const stream = this.streamOf(id);
    stream.items.shift();
    stream.ssn = 0;
    this.classify(stream);
  }

  /** Takes the next fragment, which the caller will send as `tsn`. */
  next(tsn: Tsn, now: number): Fragment | undefined {
    for (const stream of this.ready) {
      const message = stream.items[0] as Outgoing;
      const { offset } = message;
      if (offset === 0) {
        // A message never expires in the round in which it was queued, so even a lifetime of 0 gets one
        // chance.
        if (now > message.expiresAt && message.round < this.round) {
          this.expired++;
          this.finish(stream, message);
          continue;
        }
        message.firstTsn = tsn;
        if (!message.unordered) message.ssn = stream.ssn++ & 0xffff;
      }
      const payload = message.payload.subarray(offset, offset + MAX_FRAGMENT);
      message.offset += payload.length;
      stream.lastTsn = tsn;
      const ends = message.offset === message.payload.length;
      if (ends) this.finish(stream, message);
      return { message, payload, begins: offset === 0, ends };
    }
    return undefined;
  }

  /**
   * Drops the unsent rest of the message that is being sent. `tsn` is the TSN that was assigned in its place.
   */
  abandon(message: Outgoing, tsn: Tsn): void {
    const stream = this.streamOf(message.stream);
    message.offset = message.payload.length;
    stream.lastTsn = tsn;
    this.finish(stream, message);
  }

  endRound(): void {
    this.round++;
  }

  private finish(stream: Stream, { payload }: Outgoing): void {
    stream.items.shift();
    this.charge(stream, -costOf(payload));
    this.ready.delete(stream);
    this.classify(stream);
  }

  private charge(stream: Stream, cost: number): void {
    stream.cost += cost;
    this.cost += cost;
  }

  private classify(stream: Stream): void {
    const [head] = stream.items;
    if (head === RESET) this.resetting.add(stream);
    else this.resetting.delete(stream);
    if (head && head !== RESET) this.ready.add(stream);
    else this.ready.delete(stream);
  }

  private streamOf(id: number): Stream {
    const stream = this.streams.get(id) ?? {
      id,
      items: [],
      cost: 0,
      ssn: 0,
      lastTsn: Number.NEGATIVE_INFINITY,
    };
    this.streams.set(id, stream);
    return stream;
  }
}
