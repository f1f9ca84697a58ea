import type { Timeline, Timer } from '../base/timeline.ts';
import type { PacketWriter } from '../transport/transport.ts';
import { Memory } from '../wire/datagram.ts';

/** Bursts fall on multiples of this, so that all of a worker's legs share one wake-up and one batch. */
const BURST_MS = 5;
/** Audio is never held, but what it may cost the rest is bounded. */
const MAX_DEBT_MS = 200;
const MARK_AFTER_MS = 100;
/** Long enough for a key frame on a narrow link: to drop part of one only brings a request for another. */
const DROP_AFTER_MS = 2000;
/** A backlog is sent this much faster than the rate, and faster by the same again for each 50 ms of it. */
const HASTE = 0.05;
const MAX_HASTE = 0.25;
const QUEUE_BYTES = 1 << 20;
/** A queued packet's header: when it came, its length and its tag. */
const HEADER = 16;

/** The sender of a paced packet. */
export interface Paced {
  /** Sends the `length` bytes at the writer's cursor. `late` asks for a CE mark. */
  release(length: number, tag: number, late: boolean): void;
  /** One of its packets will not be sent. */
  drop(): void;
}

/** Spreads packets out to a rate (RFC 8698 §5.2). Whoever sends a packet, held or not, tells `spend`. */
export class Pacer {
  /** In bit/s. */
  rate = 0;
  /** Whether the path is full, so that hurrying a backlog would only move it there. */
  strict = false;
  private budget = 0;
  private refilledAt: number;
  /** The system backs its pages only as far as the queue has reached. */
  private readonly queue = new Memory(Buffer.allocUnsafeSlow(QUEUE_BYTES));
  private head = 0;
  private tail = 0;
  /** Undefined for a packet that was discarded. */
  private readonly senders: (Paced | undefined)[] = [];
  private first = 0;
  private count = 0;
  private readonly timer: Timer;

  constructor(
    private readonly timeline: Timeline,
    private readonly writer: PacketWriter,
    /** Sends one packet of padding, if it is wanted. */
    private readonly pad: () => boolean,
  ) {
    this.refilledAt = timeline.now;
    this.timer = timeline.timer(() => this.burst());
  }

  /** How long the oldest packet has waited, in ms. */
  get delay(): number {
    return this.count > 0 ? this.timeline.now - this.queue.view.getFloat64(this.head) : 0;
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

  /** Keeps the packet at the writer's cursor for later, unless it may go now. */
  hold(sender: Paced, length: number, tag: number): boolean {
    this.refill();
    if (this.count === 0 && this.budget > 0) return false;
    const { queue, writer } = this;
    if (this.head > 0 && this.head >= this.tail - this.head) this.compact();
    if (this.tail + HEADER + length > QUEUE_BYTES) {
      sender.drop();
      return true;
    }
    queue.view.setFloat64(this.tail, this.timeline.now);
    queue.view.setInt32(this.tail + 8, length);
    queue.view.setInt32(this.tail + 12, tag);
    this.tail = queue.put(this.tail + HEADER, writer.memory, writer.cursor, writer.cursor + length);
    this.senders[this.first + this.count++] = sender;
    this.wake();
    return true;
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
    if (!this.timer.armed) this.timer.at((Math.floor(this.timeline.now / BURST_MS) + 1) * BURST_MS);
  }

  close(): void {
    this.timer.cancel();
  }

  private refill(): void {
    const { now } = this.timeline;
    const haste = this.count > 0 && !this.strict ? Math.min(MAX_HASTE, HASTE * (1 + this.delay / 50)) : 0;
    const perMs = (this.rate * (1 + haste)) / 8000;
    // Time that a late timer lost is made up; time spent idle is not saved up.
    const most = perMs * BURST_MS * (this.count > 0 ? 4 : 2);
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
    const { queue, writer, delay } = this;
    const length = queue.view.getInt32(this.head + 8);
    const tag = queue.view.getInt32(this.head + 12);
    const start = this.head + HEADER;
    const sender = this.senders[this.first++];
    this.head = start + length;
    this.count--;
    if (!sender || delay > DROP_AFTER_MS) {
      sender?.drop();
      return;
    }
    writer.memory.put(writer.cursor, queue, start, start + length);
    sender.release(length, tag, delay > MARK_AFTER_MS);
  }

  /** Done once as much has left as remains, so each byte is moved once on average. */
  private compact(): void {
    this.queue.bytes.copyWithin(0, this.head, this.tail);
    for (let index = 0; index < this.count; index++) this.senders[index] = this.senders[this.first + index];
    this.tail -= this.head;
    this.head = this.first = 0;
  }
}
