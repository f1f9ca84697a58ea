import { sequenceDistance } from '../../wire/numbers.ts';
import type { Data, ForwardTsn, Tsn } from './chunks.ts';
import { costOf, MAX_MESSAGE, RECEIVE_WINDOW } from './limits.ts';

export interface Message {
  stream: number;
  ppid: number;
  /**
   * The message's bytes. SCTP has no empty messages, so an empty payload stands for one that was too large to
   * keep.
   */
  payload: Buffer;
}

/** Fragments with consecutive TSNs, which is how the parts of one message are sent (RFC 9260 §6.9). */
interface Run {
  first: Omit<Data, 'payload'>;
  last: Omit<Data, 'payload'>;
  bytes: number;
  /**
   * What the run counts against the receive window. It is zero once the run has proved too large and its
   * payloads are dropped.
   */
  cost: number;
}

interface Order {
  next: number;
  waiting: Map<number, Message>;
}

/**
 * Reassembles messages from fragments, and delivers ordered messages in order. Each TSN must be added only
 * once.
 */
export class Reassembly {
  /** What all the buffered fragments and messages count against the receive window. */
  cost = 0;
  private readonly payloads = new Map<Tsn, Buffer>();
  private readonly byFirst = new Map<Tsn, Run>();
  private readonly byLast = new Map<Tsn, Run>();
  private readonly orders = new Map<number, Order>();

  constructor(private readonly deliver: (message: Message) => void) {}

  add({ payload, ...fragment }: Data): void {
    // A small payload is copied, because a view would keep its whole packet in memory without being charged
    // for it.
    this.payloads.set(
      fragment.tsn,
      2 * payload.length < payload.buffer.byteLength ? join([payload]) : payload,
    );
    this.cost += costOf(payload);
    let run: Run = { first: fragment, last: fragment, bytes: payload.length, cost: costOf(payload) };
    const before = this.byLast.get(fragment.tsn - 1);
    const after = this.byFirst.get(fragment.tsn + 1);
    if (before && continues(before, run)) run = this.merge(before, run);
    if (after && continues(run, after)) run = this.merge(run, after);
    if (run.bytes > MAX_MESSAGE || run.cost > RECEIVE_WINDOW / 2) this.take(run);

    const { first, last } = run;
    if (first.begins && last.ends) {
      const message = { stream: first.stream, ppid: first.ppid, payload: join(this.take(run)) };
      if (first.unordered) this.deliver(message);
      else this.putInOrder(first.ssn, message);
    } else {
      this.byFirst.set(first.tsn, run);
      this.byLast.set(last.tsn, run);
    }
  }

  /** Gives up on what the sender has abandoned, and delivers what waited for it (RFC 3758 §3.6). */
  skip({ cumulative, skipped }: ForwardTsn): void {
    for (const run of this.byFirst.values()) {
      if (run.first.tsn > cumulative) continue;
      this.unlist(run);
      this.take(run);
    }
    for (const [stream, ssn] of new Map(skipped)) {
      const order = this.orderOf(stream);
      const ahead = (other: number) => sequenceDistance(other, order.next);
      if (ahead(ssn) < 0) continue;
      const passed = [...order.waiting.keys()].filter((other) => ahead(other) <= ahead(ssn));
      for (const other of passed.sort((a, b) => ahead(a) - ahead(b))) this.release(order, other);
      this.resume(order, ssn + 1);
    }
  }

  /** Restarts a stream's sequence numbers, and drops its waiting messages. */
  reset(stream: number): void {
    for (const { payload } of this.orders.get(stream)?.waiting.values() ?? []) this.cost -= costOf(payload);
    this.orders.delete(stream);
  }

  private merge(left: Run, right: Run): Run {
    this.unlist(left);
    this.unlist(right);
    if (left.cost === 0) this.take(right);
    if (right.cost === 0) this.take(left);
    return {
      first: left.first,
      last: right.last,
      bytes: left.bytes + right.bytes,
      cost: left.cost + right.cost,
    };
  }

  private unlist({ first, last }: Run): void {
    this.byFirst.delete(first.tsn);
    this.byLast.delete(last.tsn);
  }

  /** Removes and returns a run's payloads, if it still has them. */
  private take(run: Run): Buffer[] {
    const parts: Buffer[] = [];
    for (let tsn = run.first.tsn; run.cost > 0 && tsn <= run.last.tsn; tsn++) {
      parts.push(this.payloads.get(tsn) as Buffer);
      this.payloads.delete(tsn);
    }
    this.cost -= run.cost;
    run.cost = 0;
    return parts;
  }

  private orderOf(stream: number): Order {
    const order = this.orders.get(stream) ?? { next: 0, waiting: new Map() };
    this.orders.set(stream, order);
    return order;
  }

  private putInOrder(ssn: number, message: Message): void {
    const order = this.orderOf(message.stream);
    if (sequenceDistance(ssn, order.next) < 0 || order.waiting.has(ssn)) return;
    order.waiting.set(ssn, message);
    this.cost += costOf(message.payload);
    this.resume(order, order.next);
  }

  private resume(order: Order, from: number): void {
    order.next = from & 0xffff;
    while (order.waiting.has(order.next)) {
      this.release(order, order.next);
      order.next = (order.next + 1) & 0xffff;
    }
  }

  private release({ waiting }: Order, ssn: number): void {
    const message = waiting.get(ssn) as Message;
    waiting.delete(ssn);
    this.cost -= costOf(message.payload);
    this.deliver(message);
  }
}

function continues({ last }: Run, { first }: Run): boolean {
  return !last.ends && !first.begins && last.stream === first.stream;
}

/**
 * Concatenates buffers into memory of their own. A slice of Node's shared pool would keep the whole pool in
 * memory.
 */
function join(parts: Buffer[]): Buffer {
  const whole = Buffer.allocUnsafeSlow(parts.reduce((sum, { length }) => sum + length, 0));
  parts.reduce((at, part) => at + part.copy(whole, at), 0);
  return whole;
}
