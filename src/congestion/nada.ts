import type { PathState } from './path-monitor.ts';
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
/** RMAX only sets the queuing delay that a rate settles at. It is no limit, as a forwarder has no encoder. */
const RMAX = 1_200_000;

const MAX_TARGET_MS = 40;
/**
 * Caps the squared penalties. Uncapped, they throw the rate to its floor, and as they fade, far above the
 * path's.
 */
const MAX_PENALTY_MS = 100;
/** The largest fraction by which one gradual update changes the rate. */
const MAX_STEP = 0.2;
/**
 * An unlimited leg becomes limited when its queuing delay is above the first of these, and has grown by the
 * second.
 */
const QUEUE_MS = 25;
const GROWTH_MS = 3;
/** A delay that grows by this much within a busy period is acted on before the filtered delay shows it. */
const SURGE_MS = 60;
/**
 * A path is overloaded when it delivers less than this share of what it is offered; the rate is cut to the
 * same share.
 */
const OVERLOAD = 0.9;

/** The queuing delay that NADA settles at for a rate: XREF·RMAX/r_ref, within bounds. */
export function targetQueue(rate: number, { reference }: Tuning): number {
  return Math.min(MAX_TARGET_MS, reference * Math.max(1, RMAX / rate));
}

/** What an update needs besides the path's state. Times are in ms, and rates in bit/s. */
export interface NadaInputs {
  /** The time since the last update. */
  elapsed: number;
  roundTrip: number;
  /** What coupled flows deliver that per-packet feedback does not cover. */
  otherRate: number;
  /** The most that the path is known to carry. */
  proven: number;
  tuning: Tuning;
}

/** NADA's sender side (RFC 8698 §4.3). A rate is in bit/s, and `Infinity` until the path first limits it. */
export class Nada {
  /** The congestion signal at the last update, x_prev. */
  private previous: number | undefined;
  private ramping = false;
  /**
   * How long the signal has stayed below its target. The longer, the faster the rate climbs: the RFC's
   * gradual update gains about 1% a second, and bursts on a nearly full path keep accelerated ramp-up from
   * starting.
   */
  private belowTargetFor = 0;

  /**
   * Returns the rate to fall to at once, if the path is overloaded. The gradual update assumes a source that
   * sends at the rate; a forwarder may be far below it, and would feel nothing of a gradual fall for seconds.
   */
  cut(
    rate: number,
    { queue, heavy, busy, received }: PathState,
    { otherRate, tuning }: NadaInputs,
  ): number | undefined {
    const queued = busy !== undefined && queue > Math.max(QUEUE_MS, 2 * targetQueue(rate, tuning));
    const surging = busy !== undefined && busy.lastDelay - busy.firstDelay > SURGE_MS;
    const overloaded = heavy || ((queued || surging) && busy.delivered < OVERLOAD * busy.offered);
    const delivered = (busy?.delivered ?? received) + otherRate;
    const filling = queued && queue - busy.firstDelay > GROWTH_MS && rate === Number.POSITIVE_INFINITY;
    const next = overloaded ? OVERLOAD * delivered : filling ? delivered : rate;
    if (next >= rate) return undefined;
    this.previous = undefined;
    this.ramping = false;
    this.belowTargetFor = 0;
    return next;
  }

  update(
    rate: number,
    path: PathState,
    { elapsed, roundTrip, otherRate, proven, tuning }: NadaInputs,
  ): number {
    const signal =
      path.warpedQueue + penalty(DMARK, path.marking / PMRREF) + penalty(DLOSS, path.loss / PLRREF);
    const change = signal - (this.previous ?? signal);
    const overshot = this.ramping && !path.clear;
    this.previous = signal;
    this.ramping = path.clear;
    if (rate === Number.POSITIVE_INFINITY) return rate;
    if (path.clear) {
      const gamma = Math.min(GAMMA_MAX, QBOUND / (roundTrip + DELTA + DFILT));
      return Math.max(rate, (1 + gamma) * (path.received + otherRate));
    }
    // A ramp-up has just met congestion, so its last step is taken back.
    if (overshot) return Math.min(rate, proven);
    const target = targetQueue(rate, tuning);
    this.belowTargetFor = signal < target ? this.belowTargetFor + elapsed : 0;
    const offset =
      (signal - target) * Math.min(MAX_TARGET_MS / target, Math.max(1, this.belowTargetFor / TAU));
    const step = KAPPA * ((Math.min(elapsed, TAU) * offset) / TAU ** 2 + (ETA * change) / TAU);
    return rate * (1 - Math.max(-MAX_STEP, Math.min(MAX_STEP, step)));
  }
}

function penalty(delay: number, ratio: number): number {
  return Math.min(MAX_PENALTY_MS, delay * ratio ** 2);
}
