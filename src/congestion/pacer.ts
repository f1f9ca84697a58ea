import { type Timeline, type Timer, tickAfter } from '../base/timeline.ts';
import type { Outbox } from '../transport/udp/outbox.ts';
import { Memory } from '../wire/datagram.ts';
import { NOT_STORED, type RtpPacket } from '../wire/rtp.ts';

/** Bursts fall on multiples of this, so that all of a worker's legs share one wake-up and one batch. */
const BURST_MS = 5;
/** The same, toward a bottleneck that marks or drops even a short burst. */
const EVEN_BURST_MS = 1;
/** A retransmission passes the queue unless the pacer is this many bytes ahead of its rate. */
const REPAIR_DEBT = 2500;
/** Audio is never held, and is paid for afterwards. It can delay video by at most this many ms. */
const MAX_DEBT_MS = 200;
const MARK_AFTER_MS = 100;
/**
 * A packet is dropped after waiting this long. That is enough for a key frame on a narrow path, and dropping
 * part of one would only bring a request for another.
 */
const DROP_AFTER_MS = 2000;
/** A backlog is sent this much faster than the rate, and faster by the same again for each 50 ms of it. */
const SPEED_UP = 0.05;
const MAX_SPEED_UP = 0.25;
const QUEUE_BYTES = 1 << 20;
/** The offsets in a queue entry. The packet's head follows them, and its body stays in the packet store. */
const QUEUED_AT = 0;
const BODY_POSITION = 8;
const HEAD_LENGTH = 16;
const BODY_LENGTH = 18;
const TAG = 20;
const HEADER = 24;

/** The sender of a paced packet. */
export interface Paced {
  /** Sends the `length` bytes at the outbox's cursor. `late` asks for a CE mark. */
  release(length: number, tag: number, late: boolean): void;
  /** Is told that one of its packets will not be sent. */
  drop(): void;
}

/**
 * Spreads packets out to a rate (RFC 8698 §5.2). `spend` must be called for every packet sent, held or not.
 */
export class Pacer {
  /** The pacing rate, in bit/s. */
  rate = 0;
  /** Whether the path is full, so that hurrying a backlog would only move it there. */
  strict = false;
  /** Whether packets must leave one at a time, as toward an L4S bottleneck (RFC 9331 §4.3). */
  even = false;
  private budget = 0;
  private refilledAt: number;
  /** The queue entries. The system backs these pages only as far as the queue has reached. */
  private readonly queue = new Memory(Buffer.allocUnsafeSlow(QUEUE_BYTES));
  private head = 0;
  private tail = 0;
  /** The length of the queued packets' bodies, which count toward `QUEUE_BYTES`. */
  private bodyBytes = 0;
  /** The sender of each queued packet; undefined for a packet that was discarded. */
  private readonly senders: (Paced | undefined)[] = [];
  private first = 0;
  private count = 0;
  private readonly timer: Timer;

  constructor(
    private readonly timeline: Timeline,
    private readonly outbox: Outbox,
    /** Sends one packet of padding, if it is wanted. */
    private readonly pad: () => boolean,
  ) {
    this.refilledAt = timeline.now;
    this.timer = timeline.timer(() => this.burst());
  }

  /** How long the oldest packet has waited, in ms. */
  get delay(): number {
    return this.count > 0 ? this.timeline.now - this.queue.view.getFloat64(this.head + QUEUED_AT) : 0;
  }

  get empty(): boolean {
    return this.count === 0;
  }

  spend(bytes: number): void {
    this.refill();
    this.budget = Math.max(
      this.budget - bytes,
      Math.min(this.budget, -bytes, (-MAX_DEBT_MS * this.rate) / 8000),
    );
  }

  /** Holds everything back for so many ms. */
  rest(ms: number): void {
    this.spend((ms * this.rate) / 8000);
  }

  /**
   * Queues the packet at the outbox's cursor and returns true, unless the packet may go now. Its last
   * `bodyLength` bytes are the last of `source`.
   */
  hold(sender: Paced, length: number, tag: number, source: RtpPacket, bodyLength: number): boolean {
    this.refill();
    if (this.count === 0 && this.budget > 0) return false;
    const { queue, outbox } = this;
    if (this.head > 0 && this.head >= this.tail - this.head) this.compact();
    if (bodyLength > 0) outbox.store.keep(source);
    if (
      this.tail + this.bodyBytes + HEADER + length > QUEUE_BYTES ||
      (bodyLength > 0 && source.stored === NOT_STORED)
    ) {
      sender.drop();
      return true;
    }
    const { tail } = this;
    queue.view.setFloat64(tail + QUEUED_AT, this.timeline.now);
    queue.view.setFloat64(tail + BODY_POSITION, source.stored + source.end - source.start - bodyLength);
    queue.view.setUint16(tail + HEAD_LENGTH, length - bodyLength);
    queue.view.setUint16(tail + BODY_LENGTH, bodyLength);
    queue.view.setInt32(tail + TAG, tag);
    this.tail = queue.put(tail + HEADER, outbox.memory, outbox.cursor, outbox.cursor + length - bodyLength);
    this.bodyBytes += bodyLength;
    this.senders[this.first + this.count++] = sender;
    this.wake();
    return true;
  }

  /**
   * Whether a retransmission may go now. The receiver can use nothing in the queue until it has that packet.
   */
  admitsRepair(): boolean {
    this.refill();
    return this.count > 0 && this.budget > -REPAIR_DEBT;
  }

  /** Drops what `sender` has waiting. */
  discard(sender: Paced): void {
    const { senders, first, count } = this;
    for (let index = first; index < first + count; index++) {
      if (senders[index] !== sender) continue;
      senders[index] = undefined;
      sender.drop();
    }
    while (this.count > 0 && !senders[this.first]) this.releaseOldest();
  }

  /** Has `pad` called whenever there is room, until it declines. */
  wake(): void {
    if (!this.timer.armed) this.timer.at(tickAfter(this.timeline.now, this.even ? EVEN_BURST_MS : BURST_MS));
  }

  close(): void {
    this.timer.cancel();
  }

  private refill(): void {
    const { now } = this.timeline;
    const speedUp =
      this.count > 0 && !this.strict ? Math.min(MAX_SPEED_UP, SPEED_UP * (1 + this.delay / 50)) : 0;
    const perMs = (this.rate * (1 + speedUp)) / 8000;
    // Time that a late timer lost is made up; time spent idle is not saved up.
    const most = perMs * (this.even ? 2 * EVEN_BURST_MS : BURST_MS * (this.count > 0 ? 4 : 2));
    this.budget = Math.min(most, this.budget + perMs * (now - this.refilledAt));
    this.refilledAt = now;
  }

  private burst(): void {
    this.refill();
    while (this.count > 0 && (this.budget > 0 || this.delay > DROP_AFTER_MS)) this.releaseOldest();
    while (this.count === 0 && this.budget > 0) if (!this.pad()) return;
    this.wake();
  }

  private releaseOldest(): void {
    const { queue, outbox, delay, head } = this;
    const bodyLength = queue.view.getUint16(head + BODY_LENGTH);
    const body = bodyLength > 0 ? outbox.store.locate(queue.view.getFloat64(head + BODY_POSITION)) : 0;
    const sender = this.senders[this.first++];
    this.head += HEADER + queue.view.getUint16(head + HEAD_LENGTH);
    this.bodyBytes -= bodyLength;
    this.count--;
    if (!sender || body < 0 || delay > DROP_AFTER_MS) {
      sender?.drop();
      return;
    }
    const { memory, cursor } = outbox;
    const end = memory.put(
      memory.put(cursor, queue, head + HEADER, this.head),
      memory,
      body,
      body + bodyLength,
    );
    sender.release(end - cursor, queue.view.getInt32(head + TAG), delay > MARK_AFTER_MS);
  }

  /**
   * Moves the queue to the front. This is done once as much has left as remains, so each byte moves once on
   * average.
   */
  private compact(): void {
    this.queue.bytes.copyWithin(0, this.head, this.tail);
    for (let index = 0; index < this.count; index++) this.senders[index] = this.senders[this.first + index];
    this.tail -= this.head;
    this.head = this.first = 0;
  }
}
