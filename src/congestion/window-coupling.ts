import type { Estimator } from './estimator.ts';
import { RateMeter } from './rate-meter.ts';

/** A flow that is controlled by a congestion window, such as an SCTP association. */
export interface WindowFlow {
  /** In bytes. */
  readonly window: number;
  /** Smoothed, in ms. */
  readonly roundTrip: number | undefined;
  /** Acknowledged in all so far. */
  readonly ackedBytes: number;
  /** Whether data is waiting for the window. */
  readonly backlogged: boolean;
  /** Holds the flow to this window. `window` goes on to show the size that its own controller wants. */
  setWindow(bytes: number): void;
  /** Lets the flow's own controller open the window again. */
  releaseWindow(): void;
}

/** Bytes on the wire for each one in the window: SCTP, DTLS, UDP and IP headers on a full packet. */
const OVERHEAD = 1.07;
/** What a flow that has just begun may ask for, in bit/s. It can double that as fast as it is measured. */
const FIRST_DESIRE = 200_000;
const TRIM_GAIN = 0.03;
const MAX_TRIM = 1.5;

/** Translates between a flow's window and its rate in the flow state exchange (FSEv2). */
export class WindowCoupling {
  private readonly meter = new RateMeter();
  private assigned: { rate: number; window: number } | undefined;
  /**
   * Corrects the window, which is only roughly rate times round trip: acknowledgements are delayed, and
   * packets are whole.
   */
  private trim = 1;

  constructor(readonly flow: WindowFlow) {}

  /** The rate that is being acknowledged, in bit/s. */
  get delivered(): number {
    return this.meter.rate * OVERHEAD;
  }

  get desired(): number {
    return this.flow.backlogged ? Math.max(FIRST_DESIRE, 2 * this.delivered) : this.delivered;
  }

  sample(now: number): void {
    const { assigned, flow } = this;
    this.meter.sample(flow.ackedBytes, now);
    if (!assigned || !flow.backlogged || assigned.rate === 0) return;
    const error = Math.max(-0.5, Math.min(0.5, 1 - this.delivered / assigned.rate));
    this.trim = Math.max(1 / MAX_TRIM, Math.min(MAX_TRIM, this.trim * (1 + TRIM_GAIN * error)));
  }

  /** Reports what the flow's own controller has done to the window since it was assigned. */
  report(estimator: Estimator, now: number): void {
    const { assigned, flow } = this;
    this.assigned = undefined;
    if (!assigned || !flow.backlogged) return;
    estimator.takeWindow(assigned.rate, (assigned.rate * flow.window) / assigned.window, now);
  }

  /** Sets the window that gives `rate`. A flow that is not held back by its window keeps the one it has. */
  assign(rate: number): void {
    const { flow } = this;
    if (!flow.backlogged || flow.roundTrip === undefined) {
      this.release();
      return;
    }
    flow.setWindow(Math.round((this.trim * rate * flow.roundTrip) / 8000 / OVERHEAD));
    this.assigned = { rate, window: flow.window };
  }

  release(): void {
    this.flow.releaseWindow();
    this.assigned = undefined;
  }
}
