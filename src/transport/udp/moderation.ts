import { RECEIVE_SLOTS } from './outbox.ts';

/** The time over which the packet rate is measured, in ms. */
const WINDOW = 20;
/** Waiting pays once it can be expected to bring this many packets. */
const WORTHWHILE = 2;

/**
 * Waking a thread costs about as much as forwarding a packet. So, as a network card moderates its
 * interrupts, a worker under heavy load stops being woken by each packet and reads at short intervals.
 */
export class Moderation {
  private windowStart = 0;
  private packets = 0;
  private busy = false;

  /** `interval` is in ms. */
  constructor(readonly interval: number) {}

  /** Is told of every read. Returns whether the next should wait for `interval`. */
  shouldGather(received: number, now: number): boolean {
    this.packets += received;
    const elapsed = now - this.windowStart;
    if (elapsed >= WINDOW) {
      this.busy = this.packets * this.interval >= WORTHWHILE * elapsed;
      this.windowStart = now;
      this.packets = 0;
    }
    // An empty read is a lull, in which polling would be waste. A large one may have left a backlog.
    return this.busy && received > 0 && received < RECEIVE_SLOTS / 2;
  }
}
