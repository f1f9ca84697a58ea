import { RECEIVE_SLOTS } from './descriptors.ts';

/** The time over which the packet rate is measured, in ms. */
const WINDOW = 20;
/** Waiting saves CPU once a wait can be expected to bring this many packets. */
const MIN_PACKETS = 2;
/**
 * Packets must also come in this share of all waits. Video that comes in bursts, a frame at a time, can have
 * the rate without that, and a wait after each burst would only add a wake-up.
 */
const MIN_READS = 0.7;
/** At this many packets a wait, waiting pays however they come. */
const MANY_PACKETS = 4;
/** A read of this many packets may have left more behind. */
export const BACKLOG = RECEIVE_SLOTS / 2;

/**
 * Waking a thread costs about as much as forwarding a packet. So, as a network card moderates its
 * interrupts, a worker under heavy load stops being woken by each packet and reads at short intervals.
 */
export class Moderation {
  /**
   * For how many ms every packet can wait unread without being played later, as when it only enters a jitter
   * buffer.
   */
  maxDelay = 0;
  private windowStart = 0;
  private packets = 0;
  private reads = 0;
  private busy = false;

  /** `gather` is how long a busy worker waits, in ms. At 0, no worker ever does. */
  constructor(private readonly gather: number) {}

  get interval(): number {
    return Math.max(this.gather, this.maxDelay);
  }

  /** Is told of every read. Returns whether the next should wait for `interval`. */
  shouldGather(received: number, clock: { readonly now: number }): boolean {
    const { now } = clock;
    this.packets += received;
    if (received > 0) this.reads++;
    const elapsed = now - this.windowStart;
    if (elapsed >= WINDOW) {
      const waits = elapsed / this.gather;
      // A worker that waits already reads once a wait at most, and less often while its batches take long.
      this.busy =
        this.packets >= MIN_PACKETS * waits &&
        (this.reads >= MIN_READS * waits || this.packets >= MANY_PACKETS * waits);
      this.windowStart = now;
      this.packets = this.reads = 0;
    }
    if (received >= BACKLOG || this.gather === 0) return false;
    // After an empty read the worker waits for packets again, as polling through a lull would waste CPU.
    return this.maxDelay > 0 || (this.busy && received > 0);
  }
}
