import { FlowStateExchange, MIN_RATE } from './flow-state.ts';
import { LossCeiling } from './loss-ceiling.ts';
import { LossClassifier } from './loss-classifier.ts';
import { Nada, targetQueue } from './nada.ts';
import { LOST, type PacketResults, UNREPORTED } from './packet-results.ts';
import { isHeavyLoss, PathMonitor, type PathState } from './path-monitor.ts';
import type { ScalableResponse } from './scalable.ts';
import { TUNINGS, type Tuning } from './tuning.ts';

/** Feedback that comes closer together than this, such as the parts of a split report, makes one update. */
const MIN_UPDATE_MS = 40;
/** A sender that delivers less than this share of the rate is holding back. */
const HOLDING_BACK = 0.8;
/** Data above this rate, in bit/s, is a bulk transfer and not a chat. */
const BULK_RATE = 150_000;
const MAX_DRAIN_MS = 80;
/**
 * A trial of whether loss follows the rate sends this share of what is delivered, after a pause that refills
 * a policer's bucket.
 */
const TRIAL_SHARE = 0.9;
const TRIAL_PAUSE_MS = 40;
/** A queue that is long enough to cause a cut cannot drain within this many ms of it. */
const UNDO_MS = 20;
/** The factors by which the rate moves with each receiver report, where there is no better feedback. */
const REPORT_FALL = 0.85;
const REPORT_RISE = 1.08;
const LOW_LOSS = 0.02;

/** What receiver reports and ECN feedback say of the packets since the last ones. */
export interface ReportedCounts {
  expected: number;
  lost: number;
  marked: number;
}

export type Estimate = Pick<Estimator, 'rate' | 'proven' | 'congestedAt'>;

/**
 * Estimates what a path can carry, from whatever feedback there is. Rates are in bit/s, with IP and UDP
 * headers.
 */
export class Estimator {
  readonly exchange = new FlowStateExchange();
  /** The part of `rate` that the path has been seen to deliver. During a ramp-up, `rate` runs ahead of it. */
  proven = Number.POSITIVE_INFINITY;
  congestedAt = Number.NEGATIVE_INFINITY;
  /** Undefined without per-packet feedback. */
  path: PathState | undefined;
  roundTrip = 100;
  tuning: Tuning = TUNINGS.smooth;
  /**
   * How long to send no video after a cut, in ms, so that the queue stops overflowing. Whoever applies it
   * clears it.
   */
  drainTime = 0;
  /** When a cut was last undone. */
  restoredAt = Number.NEGATIVE_INFINITY;
  readonly ceiling = new LossCeiling();
  /** Present on a leg that is sent ECT(1). */
  scalable: ScalableResponse | undefined;
  private readonly losses = new LossClassifier();
  private readonly monitor = new PathMonitor();
  private readonly nada = new Nada();
  private updatedAt = Number.NEGATIVE_INFINITY;
  private cutAt = Number.NEGATIVE_INFINITY;
  /** What to restore if the last cut proves needless; undefined once it no longer can. */
  private beforeCut: Estimate | undefined;
  /**
   * During a trial for the loss classifier: what to restore if the loss goes on, and the limit if it stops.
   */
  private trial: { before: Estimate; limit: number } | undefined;
  private lastRemb = 0;

  /** `trialEnded` is told the cause of the loss that each trial found. */
  constructor(private readonly trialEnded: (cause: 'limit' | 'background') => void) {}

  /** `Infinity` until the path first limits it. */
  get rate(): number {
    return this.exchange.total;
  }

  /** Whether the leg is limited only by a cut that may yet be undone. */
  get tentative(): boolean {
    return (this.beforeCut ?? this.trial?.before)?.rate === Number.POSITIVE_INFINITY;
  }

  /** The share of packets that the path loses at any rate. */
  get backgroundLoss(): number {
    return this.losses.backgroundLoss;
  }

  get isInTrial(): boolean {
    return this.trial !== undefined;
  }

  /**
   * Whether the bottleneck may drop or mark even a short burst, so that the leg must stay paced, and evenly.
   */
  isShallow(now: number): boolean {
    return this.isInTrial || this.ceiling.wasMet(now) || this.scalable?.hasBottleneck(now) === true;
  }

  /** Whether a probe could find more rate now. */
  mayProbe(now: number): boolean {
    return !this.trial && !(this.ceiling.isHeld(now) && this.proven >= TRIAL_SHARE * this.ceiling.rate);
  }

  /** Whether the path's queue is well above what the rate aims for. */
  get queueing(): boolean {
    return (this.path?.queue ?? 0) > 2 * targetQueue(this.rate, this.tuning);
  }

  /** `otherRate` is what coupled flows deliver that the results do not cover. */
  takeResults(results: PacketResults, otherRate: number, now: number): void {
    const { monitor, nada, tuning } = this;
    const scalable = this.scalable?.isClassic(now) ? undefined : this.scalable;
    let newest = -1;
    for (let index = 0; index < results.count; index++) {
      if (this.beforeCut && (results.sent[index] as number) > this.cutAt + UNDO_MS)
        this.beforeCut = undefined;
      // If a packet sent at the old rate has met no queue, the delay was a stall or one burst, and not
      // overload.
      if (monitor.add(results, index, tuning, scalable) && this.beforeCut) this.restore(this.beforeCut, now);
      if (!((results.flags[index] as number) & (LOST | UNREPORTED))) newest = index;
    }
    const { rate } = this;
    if (newest >= 0) this.roundTrip += (now - (results.sent[newest] as number) - this.roundTrip) / 4;
    const elapsed = now - this.updatedAt;
    if (elapsed < MIN_UPDATE_MS) return;
    this.updatedAt = now;
    const path = monitor.read(elapsed, otherRate > BULK_RATE, this.backgroundLoss);
    if (!path) return;
    this.path = path;

    const delivered = path.received + otherRate;
    const proven = Math.max(this.proven, delivered);
    const inputs = { elapsed, roundTrip: this.roundTrip, otherRate, proven, tuning };
    const cut = nada.cut(rate, path, inputs);
    if (cut !== undefined) {
      monitor.restart(now);
      const before = path.heavy ? undefined : (this.trial?.before ?? this.estimate);
      this.drainTime = Math.min(MAX_DRAIN_MS, path.busy?.lastDelay ?? 0);
      this.cut(cut, now);
      this.beforeCut = before;
      return;
    }
    if (this.classifyLoss(path, otherRate, now)) return;
    this.ceiling.update(delivered, elapsed, now);
    monitor.noteHoldingBack(delivered < HOLDING_BACK * rate || this.queueing, now);
    const byDelay = nada.update(rate, path, inputs);
    const byMarks = scalable?.update(rate, delivered, this.roundTrip, now);
    // While marks come, they alone raise the rate. Delay and loss can still lower it, at a bottleneck that
    // does not mark.
    const next = byMarks === undefined ? byDelay : path.clear ? byMarks : Math.min(byMarks, byDelay);
    if (rate === Number.POSITIVE_INFINITY) {
      if (next < rate) this.cut(next, now);
      return;
    }
    this.exchange.update(rate, Math.min(next, this.ceiling.rate), now, this.roundTrip);
    this.proven = Math.min(proven, this.rate);
    if (scalable?.isOverloaded || (!path.clear && path.queue > targetQueue(rate, tuning)))
      this.congestedAt = now;
  }

  /**
   * Takes a change that SCTP made to its own rate. SCTP probes by filling queues, so a rise is ignored while
   * there is one.
   */
  takeWindow(assigned: number, calculated: number, now: number): void {
    const isHeld = this.path?.clear === false || this.trial !== undefined || this.rate >= this.ceiling.rate;
    if (calculated > assigned && isHeld) return;
    this.exchange.update(assigned, calculated, now, this.roundTrip);
    this.proven = Math.min(this.proven, this.rate);
  }

  /**
   * Follows receiver reports, which come too seldom for NADA. They cover the time from `since`, at a rate of
   * `sending`.
   */
  takeReports({ expected, lost, marked }: ReportedCounts, sending: number, since: number, now: number): void {
    if (expected <= 0 || since < this.cutAt) return;
    if (marked > 0 || isHeavyLoss(lost, expected)) {
      this.cut(Math.min(this.rate, REPORT_FALL * sending * (1 - lost / expected)), now);
    } else if (lost <= LOW_LOSS * expected) {
      this.assume(Math.max(this.rate, REPORT_RISE * sending));
    }
  }

  /**
   * A REMB trails the rate that is being sent, so an unlimited leg is limited only by one that falls, and
   * falls below that.
   */
  takeRemb(bitrate: number, sending: number, now: number): void {
    const falling = bitrate < this.lastRemb;
    this.lastRemb = bitrate;
    if (falling && bitrate < Math.min(sending, this.rate)) this.cut(bitrate, now);
    else if (this.rate < Number.POSITIVE_INFINITY) this.assume(bitrate);
  }

  /** Lowers the rate in answer to congestion. */
  cut(rate: number, now: number): void {
    this.assume(rate);
    this.congestedAt = this.cutAt = now;
    this.beforeCut = this.trial = undefined;
    this.losses.reset();
  }

  /** Sets the rate, and takes it as proven. */
  assume(rate: number): void {
    this.exchange.set(rate);
    this.proven = this.rate;
  }

  /** Undoes a cut that has proved needless. */
  restore({ rate, proven, congestedAt }: Estimate, now: number): void {
    this.exchange.set(rate);
    this.proven = proven;
    this.congestedAt = congestedAt;
    this.beforeCut = this.trial = undefined;
    this.restoredAt = now;
  }

  get estimate(): Estimate {
    return { rate: this.rate, proven: this.proven, congestedAt: this.congestedAt };
  }

  /**
   * Acts on loss that comes with no queue. Returns whether that has set the rate, or a trial is holding it.
   */
  private classifyLoss(path: PathState, otherRate: number, now: number): boolean {
    const { losses, ceiling, trial } = this;
    const isPastLimit = ceiling.isAboveLastLimit(this.rate, now) && !losses.hasBackground;
    const verdict = losses.update(path.unqueued, isPastLimit);
    if (verdict === 'suspect') {
      this.monitor.restart(now);
      this.drainTime = TRIAL_PAUSE_MS;
      if (isPastLimit && ceiling.isKnown) {
        ceiling.meet(ceiling.limit, now);
        this.cut(Math.min(this.rate, TRIAL_SHARE * ceiling.limit), now);
      } else {
        const limit = this.monitor.rateUnderLoss() + otherRate;
        this.trial = { before: this.estimate, limit };
        this.assume(TRIAL_SHARE * Math.min(this.rate, limit));
        this.congestedAt = now;
      }
    } else if (trial && verdict === 'background') {
      this.restore(trial.before, now);
    } else if (trial && verdict === 'limit') {
      ceiling.meet(Math.max(MIN_RATE, trial.limit / (1 - this.backgroundLoss)), now);
      this.trial = undefined;
    }
    if (verdict && verdict !== 'suspect') this.trialEnded(verdict);
    return verdict !== undefined || trial !== undefined;
  }
}
