import type { Timeline } from './timeline.ts';

/**
 * A token bucket that refills only when it runs out, to save reading the clock. A burst can therefore be up
 * to twice `depth`.
 */
export class TokenBucket {
  private tokens = 0;
  private filledAt = Number.NEGATIVE_INFINITY;

  /** `rate` is in tokens a second. */
  constructor(
    private readonly timeline: Pick<Timeline, 'now'>,
    private rate = Number.POSITIVE_INFINITY,
    private depth = Number.POSITIVE_INFINITY,
  ) {}

  resize(rate: number, depth: number): void {
    this.rate = rate;
    this.depth = depth;
  }

  spend(cost: number): boolean {
    if (this.tokens < cost && !this.refill(cost)) return false;
    this.tokens -= cost;
    return true;
  }

  private refill(cost: number): boolean {
    const { now } = this.timeline;
    this.tokens = Math.min(this.depth, this.tokens + ((now - this.filledAt) * this.rate) / 1000);
    this.filledAt = now;
    return this.tokens >= cost;
  }
}
