/** Below the 3000 at which a receiver takes a jump for a restart (RFC 3550 §A.1). */
const FIRST_SPAN = 2048;
/** Half of the 32768 beyond which a receiver guesses the wrong rollover counter (RFC 3711 §3.3.1). */
const LONGEST_SPAN = 16_384;
/** A span that is used up sooner than this, in ms, is doubled. */
const SHORTEST_LIFE = 10_000;

/** A bound kept ahead of a packet counter, so that the counter need be stored only now and then. */
export class Headroom {
  /** Once the counter is past this, it is time to `renew`. */
  renewAfter: number;
  private span = FIRST_SPAN;
  private position: number;
  private renewedAt = Number.NEGATIVE_INFINITY;

  /** `bound` is the last value that an earlier server may have used. */
  constructor(private bound = -1) {
    this.position = this.renewAfter = bound;
  }

  /** Returns the bound to store. It stays put while the counter does, so that restarts do not add up to a jump. */
  renew(position: number, now: number): number {
    if (position <= this.position) return this.bound;
    if (position > this.renewAfter && now - this.renewedAt < SHORTEST_LIFE) {
      this.span = Math.min(2 * this.span, LONGEST_SPAN);
    }
    this.position = position;
    this.renewedAt = now;
    this.bound = position + this.span;
    this.renewAfter = this.bound - this.span / 4;
    return this.bound;
  }
}
