/**
 * How far ahead the bound starts. A restart skips to the bound, and a receiver takes a jump of 3000 for a new
 * stream (RFC 3550 §A.1).
 */
const FIRST_SPAN = 2048;
/**
 * The furthest ahead that the bound gets. After a jump of 32768, a receiver would guess the wrong rollover
 * counter (RFC 3711 §3.3.1).
 */
const LONGEST_SPAN = 16_384;
/** A span that is used up sooner than this, in ms, is doubled. */
const SHORTEST_LIFE = 10_000;

/**
 * An upper bound that is kept ahead of a packet counter and stored in its place, so that a write is needed
 * only now and then. After a restart the counter goes on from the bound, and so repeats no value.
 */
export class Headroom {
  /** The value of the counter after which `renew` should be called. */
  renewAfter: number;
  private span = FIRST_SPAN;
  private position: number;
  private renewedAt = Number.NEGATIVE_INFINITY;

  /** `bound` is the last value that an earlier server may have used. */
  constructor(private bound = -1) {
    this.position = this.renewAfter = bound;
  }

  /**
   * Returns the bound to store. The bound moves only if the counter has, so that several restarts in a row do
   * not add up to one long jump.
   */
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
