import { MTU } from './packet.ts';
import type { RoundTrip } from './round-trip.ts';

const INITIAL = 4 * MTU;

/**
 * Reno congestion control (RFC 9260 §7.2), which the flow state exchange can overrule. Sizes are in bytes.
 */
export class CongestionWindow {
  size = INITIAL;
  /** Whether data was left waiting for the window when the sender last stopped. */
  limited = false;
  /**
   * While the size is assigned, the growth that Reno has asked for since; otherwise undefined. Applying it
   * would let a flow on a short path take much more than its share before the next assignment.
   */
  withheld: number | undefined;
  private threshold = Number.POSITIVE_INFINITY;
  private ackedTowardsGrowth = 0;

  constructor(private readonly estimate: RoundTrip) {}

  /**
   * Sets the window from outside. A smaller window must not send the flow back into slow start
   * (RFC 8699 §6.2).
   */
  assign(size: number): void {
    const avoiding = this.size >= this.threshold || size < this.size;
    this.size = Math.max(MTU, size);
    this.withheld = 0;
    if (avoiding) this.threshold = Math.min(this.threshold, this.size);
  }

  /** Grows the window for acknowledged bytes, but only if it was in full use. */
  acked(bytes: number): void {
    if (!this.limited) return;
    if (this.size < this.threshold) {
      this.grow(Math.min(bytes, 2 * MTU));
      return;
    }
    this.ackedTowardsGrowth += bytes;
    if (this.ackedTowardsGrowth < this.size) return;
    this.ackedTowardsGrowth = Math.min(this.ackedTowardsGrowth - this.size, MTU);
    this.grow(MTU);
  }

  lost(): void {
    this.halveThreshold();
    this.size = Math.min(this.size, this.threshold);
  }

  timedOut(): void {
    this.halveThreshold();
    this.size = MTU;
  }

  /**
   * Halves the window for each retransmission timeout spent idle, because the path may have changed
   * meanwhile.
   */
  idled(ms: number): void {
    const halvings = Math.floor(ms / this.estimate.timeout);
    if (halvings > 0 && this.size > INITIAL)
      this.size = Math.max(Math.floor(this.size / 2 ** halvings), INITIAL);
  }

  private grow(bytes: number): void {
    if (this.withheld === undefined) this.size += bytes;
    else this.withheld += bytes;
  }

  private halveThreshold(): void {
    this.withheld &&= 0;
    this.threshold = Math.max(this.size >> 1, INITIAL);
    this.ackedTowardsGrowth = 0;
  }
}
