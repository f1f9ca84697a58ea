import { FlowStateExchange } from './flow-state.ts';
import { Nada, targetQueue } from './nada.ts';
import { isHeavyLoss, type PacketResult, type Reading, Signal } from './signal.ts';
import { TUNINGS, type Tuning } from './tuning.ts';

/** Feedback that comes closer together than this, such as the parts of a split report, makes one update. */
const MIN_UPDATE_MS = 40;
/** Sending below this share of the rate is holding back. */
const RESTRAINT = 0.8;
/** More than this outside the feedback, in bit/s, is a transfer and not a chat or a voice. */
const BULK_RATE = 150_000;
const MAX_REST_MS = 80;
/** A queue worth a cut cannot drain this soon after it. */
const UNDO_MS = 20;
/** How the rate moves with each receiver report, where there is nothing better. */
const REPORT_FALL = 0.85;
const REPORT_RISE = 1.08;
const LOW_LOSS = 0.02;

/** What receiver reports and ECN feedback say of the packets since the last ones. */
export interface Tally {
  expected: number;
  lost: number;
  marked: number;
}

/** What a path can carry, from whatever feedback there is. Rates are in bit/s, with IP and UDP headers. */
export class Estimator {
  readonly exchange = new FlowStateExchange();
  /** The part of `rate` that the path has been seen to deliver. A ramp's `rate` runs ahead of it. */
  proven = Number.POSITIVE_INFINITY;
  congestedAt = Number.NEGATIVE_INFINITY;
  /** From per-packet feedback. */
  reading: Reading | undefined;
  roundTrip = 100;
  tuning: Tuning = TUNINGS.smooth;
  /** How long to send no video, in ms, so that the queue which the last cut found stops overflowing. Cleared by whoever does. */
  rest = 0;
  private readonly signal = new Signal();
  private readonly nada = new Nada();
  private updatedAt = Number.NEGATIVE_INFINITY;
  private cutAt = Number.NEGATIVE_INFINITY;
  private beforeCut: Pick<Estimator, 'rate' | 'proven' | 'congestedAt'> | undefined;
  private lastEstimate = 0;

  /** `Infinity` until the path first limits it. */
  get rate(): number {
    return this.exchange.total;
  }

  /** Whether the rate is only that of a cut which may yet prove needless. */
  get tentative(): boolean {
    return this.beforeCut?.rate === Number.POSITIVE_INFINITY;
  }

  /** Whether the path's queue is well above what the rate aims for. */
  get queueing(): boolean {
    return (this.reading?.queue ?? 0) > 2 * targetQueue(this.rate, this.tuning);
  }

  /** `results` are in the order sent. `other` is what coupled flows deliver that they do not cover. */
  takeResults(results: readonly PacketResult[], other: number, now: number): void {
    const { signal, nada, tuning } = this;
    for (const result of results) {
      if (result.sent > this.cutAt + UNDO_MS) this.beforeCut = undefined;
      if (signal.add(result, tuning)) this.undoCut();
    }
    const { rate } = this;
    const newest = results.findLast(({ lost }) => !lost);
    if (newest) this.roundTrip += (now - newest.sent - this.roundTrip) / 4;
    const elapsed = now - this.updatedAt;
    if (elapsed < MIN_UPDATE_MS) return;
    this.updatedAt = now;
    const reading = signal.read(elapsed, other > BULK_RATE);
    if (!reading) return;
    this.reading = reading;

    const delivered = reading.received + other;
    const proven = Math.max(this.proven, delivered);
    const circumstances = { elapsed, roundTrip: this.roundTrip, other, proven, tuning };
    const cut = nada.cut(rate, reading, circumstances);
    if (cut !== undefined) {
      signal.restart(now);
      this.beforeCut = reading.heavy
        ? undefined
        : { rate, proven: this.proven, congestedAt: this.congestedAt };
      this.rest = Math.min(MAX_REST_MS, reading.busy?.to ?? 0);
      this.fall(cut, now);
      return;
    }
    signal.noteRestraint(delivered < RESTRAINT * rate || this.queueing, now);
    const next = nada.update(rate, reading, circumstances);
    if (rate === Number.POSITIVE_INFINITY) return;
    this.exchange.update(rate, next, now, this.roundTrip);
    this.proven = Math.min(proven, this.rate);
    if (!reading.clear && reading.queue > targetQueue(rate, tuning)) this.congestedAt = now;
  }

  /** A window's controller has moved its flow's rate. It probes by filling queues, so it may not while there is one. */
  takeWindow(assigned: number, calculated: number, now: number): void {
    if (calculated > assigned && this.reading?.clear === false) return;
    this.exchange.update(assigned, calculated, now, this.roundTrip);
    this.proven = Math.min(this.proven, this.rate);
  }

  /** Reports come too seldom for NADA. `sending` is the rate over the time since `since` that the tally covers. */
  takeTally({ expected, lost, marked }: Tally, sending: number, since: number, now: number): void {
    if (expected <= 0 || since < this.cutAt) return;
    if (marked > 0 || isHeavyLoss(lost, expected)) {
      this.fall(Math.min(this.rate, REPORT_FALL * sending * (1 - lost / expected)), now);
    } else if (lost <= LOW_LOSS * expected) {
      this.assume(Math.max(this.rate, REPORT_RISE * sending));
    }
  }

  /** A REMB follows what is being sent, so on an unlimited path only one that falls below it says anything. */
  takeEstimate(bitrate: number, sending: number, now: number): void {
    const falling = bitrate < this.lastEstimate;
    this.lastEstimate = bitrate;
    if (falling && bitrate < Math.min(sending, this.rate)) this.fall(bitrate, now);
    else if (this.rate < Number.POSITIVE_INFINITY) this.assume(bitrate);
  }

  fall(rate: number, now: number): void {
    this.assume(rate);
    this.congestedAt = this.cutAt = now;
  }

  /** Takes a rate as if it had been proven. */
  assume(rate: number): void {
    this.exchange.set(rate);
    this.proven = this.rate;
  }

  /** A packet sent at the old rate has met no queue, so the delay was a stall or one burst, and not overload. */
  private undoCut(): void {
    const { beforeCut } = this;
    this.beforeCut = undefined;
    if (!beforeCut) return;
    this.exchange.set(beforeCut.rate);
    this.proven = beforeCut.proven;
    this.congestedAt = beforeCut.congestedAt;
  }
}
