import { MTU } from './packet.ts';
import type { RoundTrip } from './round-trip.ts';

const INITIAL = 4 * MTU;

/** Reno (RFC 9260 §7.2), with the means for a flow state exchange to overrule it. Sizes are in bytes. */
export class CongestionWindow {
  size = INITIAL;
  /** Whether data was left waiting for the window when the sender last stopped. */
  limited = false;
  private threshold = Number.POSITIVE_INFINITY;
  private ackedTowardsGrowth = 0;

  constructor(private readonly estimate: RoundTrip) {}

  /** A smaller window must not send the flow back into slow start (RFC 8699 §6.2). */
  assign(size: number): void {
    const avoiding = this.size >= this.threshold || size < this.size;
    this.size = Math.max(MTU, size);
    if (avoiding) this.threshold = Math.min(this.threshold, this.size);
  }

  /** Only a window that is in full use grows. */
  acked(bytes: number): void {
    if (!this.limited) return;
    if (this.size < this.threshold) {
      this.size += Math.min(bytes, 2 * MTU);
      return;
    }
    this.ackedTowardsGrowth += bytes;
    if (this.ackedTowardsGrowth < this.size) return;
    this.ackedTowardsGrowth = Math.min(this.ackedTowardsGrowth - this.size, MTU);
    this.size += MTU;
  }

  lost(): void {
    this.halveThreshold();
    this.size = Math.min(this.size, this.threshold);
  }

  timedOut(): void {
    this.halveThreshold();
    this.size = MTU;
  }

  /** What was learnt of the path goes stale: the window halves for each timeout spent idle. */
  idled(ms: number): void {
    const halvings = Math.floor(ms / this.estimate.timeout);
    if (halvings > 0 && this.size > INITIAL)
      this.size = Math.max(Math.floor(this.size / 2 ** halvings), INITIAL);
  }

  private halveThreshold(): void {
    this.threshold = Math.max(this.size >> 1, INITIAL);
    this.ackedTowardsGrowth = 0;
  }
}
