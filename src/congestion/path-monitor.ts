import { BaseDelay } from './base-delay.ts';
import { BUSY_DELAY_MS, type BusyPeriod, findBusyPeriod, MIN_MARKED } from './busy-period.ts';
import { rateBetweenLosses } from './loss-ceiling.ts';
import type { LossCounts } from './loss-classifier.ts';
import { LOST, MARKED, type PacketResults, UNREPORTED } from './packet-results.ts';
import { PacketWindow } from './packet-window.ts';
import type { ScalableResponse } from './scalable.ts';
import type { Tuning } from './tuning.ts';

/**
 * What the latest feedback shows of a path. Delays are in ms and rates in bit/s; the symbols are RFC 8698's.
 */
export class PathState {
  /** The filtered queuing delay, d_queue. */
  queue = 0;
  /** d_tilde: `queue`, scaled down while a loss-based flow seems to be filling the queue. */
  warpedQueue = 0;
  /** The smoothed shares of packets that are lost to congestion and marked CE, p_loss and p_mark. */
  loss = 0;
  marking = 0;
  /** The receiving rate, r_recv, with background loss added back, so that it compares with a sending rate. */
  received = 0;
  /** Whether the window shows no congestion at all, which allows accelerated ramp-up (rmode 0). */
  clear = true;
  /** Whether so much is marked, or lost behind a queue, that it can only be overload. */
  heavy = false;
  busy: BusyPeriod | undefined;
  /** What became of the packets that met no queue, since the last state. */
  readonly unqueued: LossCounts = { delivered: 0, lost: 0, runs: 0 };
}

// RFC 8698 §4.1, Figure 3.
const LOGWIN = 500;
const DELTA = 100;
const ALPHA = 0.1;
const MULTILOSS = 7;
const QTH = 50;
const LAMBDA = 0.5;
const FILTER_SAMPLES = 15;
/**
 * The minimum filter looks back no further than this. Fifteen audio packets would hide a new queue for 300
 * ms.
 */
const FILTER_MS = 150;
const LOSS_INTERVALS = 8;
const HEAVY = 0.1;
const MIN_RATE_SPAN_MS = 100;
/**
 * Scatter is the mean distance of delays above the filtered one, each capped, over about this many packets.
 */
const MAX_SCATTER_MS = 20;
const SCATTER_PACKETS = 256;
/** Jitter is taken to raise the filtered delay by twice what it adds to the scatter. */
const JITTER_LIFT = 2;

/** A flag of this module's own: the filtered delay showed a queue when the packet was sent. */
const QUEUED = 8;
/** Only a loss behind a queue is taken for congestion here. Other loss is left to the `LossClassifier`. */
const CONGESTION_LOSS = LOST | QUEUED;

/**
 * Measures a path's delay, loss and marks from per-packet feedback: NADA's receiver side
 * (RFC 8698 §4.2, §5.1).
 */
export class PathMonitor {
  private readonly state = new PathState();
  private readonly baseDelay = new BaseDelay();
  /** The last LOGWIN of packets. */
  private readonly window = new PacketWindow();
  /** Totals over the window, kept up as packets enter and leave it. */
  private arrivedBytes = 0;
  private reportedBytes = 0;
  private unreportedBytes = 0;
  private queuedPackets = 0;
  private congestionLosses = 0;
  /** The same, over those of its packets that were sent after `restartedAt`. */
  private fresh = { packets: 0, marked: 0, congestionLosses: 0 };
  private restartedAt = Number.NEGATIVE_INFINITY;
  private readonly unqueued: LossCounts = { delivered: 0, lost: 0, runs: 0 };
  private isInLossRun = false;
  private filteredDelay = 0;
  private scatter = 0;
  private queue = 0;
  private loss = 0;
  private marking = 0;
  /** The numbers of packets between the latest congestion losses, newest first. */
  private readonly lossIntervals: number[] = [];
  private sinceLoss = Number.POSITIVE_INFINITY;

  /**
   * Takes one of `results`. Returns whether the packet went straight through, with no queue in its way. Given
   * `scalable`, CE marks go to that, and do not show in the path's state.
   */
  add(
    results: PacketResults,
    index: number,
    tuning: Tuning,
    scalable: ScalableResponse | undefined,
  ): boolean {
    const { window, baseDelay } = this;
    baseDelay.note(results, index);
    const row = window.insert(results, index, baseDelay);
    if (window.flags(row) & UNREPORTED) {
      this.count(row, 1);
      return false;
    }
    if (window.hasArrival(row)) this.filterDelay(row, tuning);
    if (scalable && window.hasArrival(row)) scalable.add(window, row);
    if (scalable) window.clearFlag(row, MARKED);
    if (this.queue >= tuning.empty) window.addFlag(row, QUEUED);
    this.count(row, 1);
    this.sinceLoss++;
    const flags = window.flags(row);
    if ((flags & CONGESTION_LOSS) === CONGESTION_LOSS) this.noteLoss();
    if (!(flags & QUEUED) && window.sent(row) > this.restartedAt) this.countUnqueued((flags & LOST) !== 0);
    return window.delay(row) < BUSY_DELAY_MS + tuning.slack && !(flags & MARKED);
  }

  /**
   * Called when the rate is cut. Losses and marks of packets sent before `now` must not cause another cut.
   */
  restart(now: number): void {
    this.restartedAt = now;
    this.fresh = { packets: 0, marked: 0, congestionLosses: 0 };
    this.loss = this.marking = 0;
  }

  /**
   * Returns the path's state, in an object that is reused, or undefined while no packet sent since `restart`
   * has been reported on. `elapsed` is the time since the last call. `isShared` says that a bulk transfer is
   * in the same queue. `backgroundLoss` is the share of packets that the path loses at any rate.
   */
  read(elapsed: number, isShared: boolean, backgroundLoss: number): PathState | undefined {
    const { window, fresh, state } = this;
    const oldest = window.sent(window.end - 1) - LOGWIN;
    while (window.sent(window.first) < oldest) this.count(window.first++, -1);
    if (fresh.packets === 0) return undefined;

    const weight = 1 - (1 - ALPHA) ** (elapsed / DELTA);
    const losses = Math.max(0, fresh.congestionLosses - backgroundLoss * fresh.packets);
    this.loss += weight * (losses / fresh.packets - this.loss);
    this.marking += weight * (fresh.marked / fresh.packets - this.marking);
    state.busy = findBusyPeriod(window, this.restartedAt, isShared);
    if (state.busy)
      state.busy.delivered = Math.min(state.busy.offered, state.busy.delivered / (1 - backgroundLoss));
    state.heavy =
      (state.busy !== undefined && this.endsInMarks()) ||
      fresh.marked > HEAVY * fresh.packets + 1 ||
      isHeavyLoss(losses, fresh.packets);
    state.clear = !state.heavy && fresh.marked === 0 && this.queuedPackets === 0;
    if (state.clear) {
      this.lossIntervals.length = 0;
      this.sinceLoss = Number.POSITIVE_INFINITY;
    }
    state.queue = this.queue;
    state.warpedQueue = this.warpedQueue();
    state.loss = this.loss;
    state.marking = this.marking;
    state.received = this.receivedRate() / (1 - backgroundLoss);
    const { unqueued } = this;
    state.unqueued.delivered = unqueued.delivered;
    state.unqueued.lost = unqueued.lost;
    state.unqueued.runs = unqueued.runs;
    unqueued.delivered = unqueued.lost = unqueued.runs = 0;
    return state;
  }

  /** The rate that has got through lately, while packets were being lost. */
  rateUnderLoss(): number {
    return rateBetweenLosses(this.window) ?? this.receivedRate();
  }

  /** Takes whether the sender is so far below the path's rate that a queue of its own making would drain. */
  noteHoldingBack(isHoldingBack: boolean, now: number): void {
    const { baseDelay } = this;
    baseDelay.watch(baseDelay.value + this.filteredDelay, isHoldingBack && this.congestionLosses === 0, now);
  }

  /** Adds a row to the totals, or with a `sign` of -1 takes it out of them. */
  private count(row: number, sign: 1 | -1): void {
    const { window, fresh } = this;
    const flags = window.flags(row);
    if (flags & UNREPORTED) {
      this.unreportedBytes += sign * window.bytes(row);
      return;
    }
    this.reportedBytes += sign * window.bytes(row);
    const isCongestionLoss = (flags & CONGESTION_LOSS) === CONGESTION_LOSS;
    if (window.hasArrival(row)) this.arrivedBytes += sign * window.bytes(row);
    if (flags & QUEUED) this.queuedPackets += sign;
    if (isCongestionLoss) this.congestionLosses += sign;
    if (window.sent(row) <= this.restartedAt) return;
    fresh.packets += sign;
    if (flags & MARKED) fresh.marked += sign;
    if (isCongestionLoss) fresh.congestionLosses += sign;
  }

  /** The minimum filter of RFC 8698 §5.1.1, less an allowance for jitter. */
  private filterDelay(row: number, tuning: Tuning): void {
    const { window } = this;
    const delay = window.delay(row);
    const oldest = window.sent(row) - FILTER_MS;
    const stop = Math.max(window.first, window.end - FILTER_SAMPLES);
    let least = delay;
    for (let at = window.end - 1; at >= stop && window.sent(at) >= oldest; at--)
      if (window.delay(at) < least) least = window.delay(at);
    this.filteredDelay = least;
    this.scatter += (Math.min(MAX_SCATTER_MS, delay - least) - this.scatter) / SCATTER_PACKETS;
    this.queue = Math.max(0, least - tuning.slack - JITTER_LIFT * Math.max(0, this.scatter - tuning.scatter));
  }

  private countUnqueued(isLost: boolean): void {
    const { unqueued } = this;
    if (!isLost) unqueued.delivered++;
    else unqueued.lost++;
    if (isLost && !this.isInLossRun) unqueued.runs++;
    this.isInLossRun = isLost;
  }

  private noteLoss(): void {
    const { lossIntervals } = this;
    if (Number.isFinite(this.sinceLoss)) lossIntervals.unshift(this.sinceLoss);
    if (lossIntervals.length > LOSS_INTERVALS) lossIntervals.pop();
    this.sinceLoss = 0;
  }

  private endsInMarks(): boolean {
    const { window } = this;
    for (let row = window.end - MIN_MARKED.packets + 1; row < window.end; row++)
      if (!(window.flags(row) & (MARKED | LOST))) return false;
    return true;
  }

  /** RFC 8698 §4.2 (1), fading out over one loss interval (§5.1.2). */
  private warpedQueue(): number {
    const { queue, lossIntervals } = this;
    if (queue < QTH || lossIntervals.length === 0) return queue;
    const interval = lossIntervals.reduce((sum, each) => sum + each) / lossIntervals.length;
    const faded = Math.min(1, Math.max(0, this.sinceLoss / interval - MULTILOSS));
    return faded * queue + (1 - faded) * QTH * Math.exp((-LAMBDA * (queue - QTH)) / QTH);
  }

  /**
   * Divides by the longer of the sending and arrival spans, so that packets which arrive bunched do not raise
   * it.
   */
  private receivedRate(): number {
    const { window } = this;
    let { first } = window;
    let last = window.end - 1;
    let { unreportedBytes } = this;
    for (; first <= last && !window.hasArrival(first); first++)
      if (window.flags(first) & UNREPORTED) unreportedBytes -= window.bytes(first);
    if (first > last) return 0;
    while (!window.hasArrival(last)) last--;
    const arrivalSpan = window.arrival(last) - window.arrival(first);
    const span = Math.max(arrivalSpan, window.sent(last) - window.sent(first), MIN_RATE_SPAN_MS);
    // Packets whose feedback was lost are taken to have fared like the others.
    const scale = unreportedBytes / this.reportedBytes;
    return (8000 * (this.arrivedBytes - window.bytes(first)) * (1 + scale)) / span;
  }
}

/** Whether more than a tenth is lost, by a margin that chance seldom explains. */
export function isHeavyLoss(lost: number, packets: number): boolean {
  return lost > HEAVY * packets + 2 * Math.sqrt(HEAVY * packets) + 1;
}
