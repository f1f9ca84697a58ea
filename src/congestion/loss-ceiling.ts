import { LOST, UNREPORTED } from './packet-results.ts';
import type { PacketWindow } from './packet-window.ts';

/**
 * A rate between losses is taken over about `enough` ms. It needs `usual` ms, or `least` with this many runs
 * of losses.
 */
const SPAN = { enough: 200, usual: 100, least: 30, runs: 3 };
/** The share of the limit that is used while it is not being tested. */
const USED = 0.95;
/** How long the limit goes untested, in ms. The wait doubles each time that a limit is met again. */
const HOLD_MS = { first: 4000, last: 32_000 };
/** A limit that has not been met for this long is forgotten. */
const MEMORY_MS = 300_000;
/** A test raises the ceiling by this share a second, while at least `IN_USE` of it is being delivered. */
const CLIMB = 0.05;
const IN_USE = 0.85;
/** A path that has carried this multiple of the limit no longer has it. */
const LIFTED = 1.3;

/**
 * Remembers the rate above which a path drops packets without queueing them, as a policer or a shallow queue
 * does. Such a path gives no warning, and a policer's token bucket lets a burst through. So the rate stays
 * below the limit, and only now and then climbs slowly past it to see whether it is still there.
 */
export class LossCeiling {
  /** In bit/s; `Infinity` while none is known. */
  limit = Number.POSITIVE_INFINITY;
  /** The most that may be sent now. */
  rate = Number.POSITIVE_INFINITY;
  private lastLimit = 0;
  private hold = HOLD_MS.first;
  private metAt = Number.NEGATIVE_INFINITY;

  get isKnown(): boolean {
    return this.limit < Number.POSITIVE_INFINITY;
  }

  /** Whether a limit was met lately, even one that has since seemed lifted. */
  wasMet(now: number): boolean {
    return now - this.metAt <= MEMORY_MS;
  }

  isAboveLastLimit(rate: number, now: number): boolean {
    return rate > this.lastLimit && this.wasMet(now);
  }

  isHeld(now: number): boolean {
    return now - this.metAt < this.hold;
  }

  meet(limit: number, now: number): void {
    this.hold = !this.wasMet(now) ? HOLD_MS.first : Math.min(HOLD_MS.last, 2 * this.hold);
    this.metAt = now;
    this.limit = this.lastLimit = limit;
    this.rate = USED * limit;
  }

  update(delivered: number, elapsed: number, now: number): void {
    if (!this.isKnown || this.isHeld(now)) return;
    if (delivered >= IN_USE * this.rate) this.rate *= 1 + CLIMB * Math.min(1, elapsed / 1000);
    if (this.rate > LIFTED * this.limit || !this.wasMet(now))
      this.limit = this.rate = Number.POSITIVE_INFINITY;
  }
}

/**
 * The rate that was delivered between the latest losses, if there are enough of them. A policer's token
 * bucket is empty at each loss, so this is its rate. Over any other span, what the bucket had saved up would
 * count as well.
 */
export function rateBetweenLosses(window: PacketWindow): number | undefined {
  let last = window.end - 1;
  while (last >= window.first && !(window.flags(last) & LOST)) last--;
  let [bytes, runs, span, rate] = [0, 1, 0, 0];
  for (let row = last - 1; row >= window.first && span < SPAN.enough; row--) {
    if (window.flags(row) & UNREPORTED) break;
    if (!(window.flags(row) & LOST)) bytes += window.bytes(row);
    else if (!(window.flags(row + 1) & LOST)) {
      runs++;
      span = window.sent(last) - window.sent(row);
      rate = (8000 * bytes) / span;
    }
  }
  return span >= (runs >= SPAN.runs ? SPAN.least : SPAN.usual) ? rate : undefined;
}
