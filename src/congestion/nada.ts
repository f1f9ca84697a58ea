import type { Reading } from './signal.ts';
import type { Tuning } from './tuning.ts';

// RFC 8698 §4.1, Figure 3. Times are in ms.
const KAPPA = 0.5;
const ETA = 2;
const TAU = 500;
const DELTA = 100;
const DFILT = 120;
const GAMMA_MAX = 0.5;
const QBOUND = 50;
const PLRREF = 0.01;
const PMRREF = 0.01;
const DLOSS = 10;
const DMARK = 2;
/** Only sets the queue that a rate settles at. A forwarder has no encoder whose limit this could be. */
const RMAX = 1_200_000;

const MAX_TARGET_MS = 40;
/** Unbounded, the squared penalties throw the rate to its floor, and then, as they fade, far above the link's. */
const MAX_PENALTY_MS = 100;
const MAX_STEP = 0.2;
/** A queue that is worth leaving the unlimited state for, and the growth that shows it to be a queue. */
const QUEUE_MS = 25;
const GROWTH_MS = 3;
/** Growth that is not left for the filtered delay to confirm. */
const SURGE_MS = 60;
/** A link is overloaded when it delivers less than this share of what it is offered; the rate is cut to the same share. */
const OVERLOAD = 0.9;

/** The queuing delay that NADA settles at for a rate: XREF·RMAX/r_ref, within bounds. */
export function targetQueue(rate: number, { reference }: Tuning): number {
  return Math.min(MAX_TARGET_MS, reference * Math.max(1, RMAX / rate));
}

/** What the update needs besides the reading. */
export interface Circumstances {
  /** Since the last update. */
  elapsed: number;
  roundTrip: number;
  /** What coupled flows deliver that the reading does not cover. */
  other: number;
  /** The most that the path is known to carry. */
  proven: number;
  tuning: Tuning;
}

/** NADA's sender side (RFC 8698 §4.3). A rate is in bit/s, and `Infinity` until the path first limits it. */
export class Nada {
  private previous: number | undefined;
  private ramping = false;
  /**
   * How long the signal has stayed below its target. The offset counts for more as that goes on: by itself it
   * climbs about 1% a second, while bursts on a nearly full link keep the ramp from starting.
   */
  private shortFor = 0;

  /**
   * The rate to fall to at once, if the path is overloaded. The gradual update assumes a source that sends at
   * the rate; a forwarder may be far below it, and would feel nothing of a gradual fall for seconds.
   */
  cut(
    rate: number,
    { queue, heavy, busy, received }: Reading,
    { other, tuning }: Circumstances,
  ): number | undefined {
    const queued = busy !== undefined && queue > Math.max(QUEUE_MS, 2 * targetQueue(rate, tuning));
    const surging = busy !== undefined && busy.to - busy.from > SURGE_MS;
    const overloaded = heavy || ((queued || surging) && busy.delivered < OVERLOAD * busy.offered);
    const delivered = (busy?.delivered ?? received) + other;
    const filling = queued && queue - busy.from > GROWTH_MS && rate === Number.POSITIVE_INFINITY;
    const next = overloaded ? OVERLOAD * delivered : filling ? delivered : rate;
    if (next >= rate) return undefined;
    this.previous = undefined;
    this.ramping = false;
    this.shortFor = 0;
    return next;
  }

  update(
    rate: number,
    reading: Reading,
    { elapsed, roundTrip, other, proven, tuning }: Circumstances,
  ): number {
    const signal =
      reading.warpedQueue + penalty(DMARK, reading.marking / PMRREF) + penalty(DLOSS, reading.loss / PLRREF);
    const change = signal - (this.previous ?? signal);
    const overshot = this.ramping && !reading.clear;
    this.previous = signal;
    this.ramping = reading.clear;
    if (rate === Number.POSITIVE_INFINITY) return rate;
    if (reading.clear) {
      const gamma = Math.min(GAMMA_MAX, QBOUND / (roundTrip + DELTA + DFILT));
      return Math.max(rate, (1 + gamma) * (reading.received + other));
    }
    // The last step of a ramp is the one that the path did not take.
    if (overshot) return Math.min(rate, proven);
    const target = targetQueue(rate, tuning);
    this.shortFor = signal < target ? this.shortFor + elapsed : 0;
    const offset = (signal - target) * Math.min(MAX_TARGET_MS / target, Math.max(1, this.shortFor / TAU));
    const step = KAPPA * ((Math.min(elapsed, TAU) * offset) / TAU ** 2 + (ETA * change) / TAU);
    return rate * (1 - Math.max(-MAX_STEP, Math.min(MAX_STEP, step)));
  }
}

function penalty(delay: number, ratio: number): number {
  return Math.min(MAX_PENALTY_MS, delay * ratio ** 2);
}
