import type { Estimator } from './estimator.ts';

/**
 * What is kept beside the audio, in bit/s: RMIN (RFC 8698 §4.1), with headers and the headroom of a step up.
 */
const KEPT_RATE = 230_000;
/** Weir drains a queue of its own making in less than this, in ms. */
const STANDING_MS = 4000;
/**
 * A transfer overflows its queue only now and then. More loss means that the path is too narrow for the kept
 * rate.
 */
const LOSS = { most: 0.015, overMs: 10_000 };
/** After such loss, no rate is kept for this long. */
const RETRY_MS = 60_000;

/**
 * Notices a queue that stands however little Weir sends. A loss-based flow, such as a download, is keeping it
 * full, and would take all the rate that Weir yields. Weir then keeps enough for the lowest video.
 */
export class CompetingFlowDetector {
  /** When Weir stopped yielding; undefined while it does yield. */
  since: number | undefined;
  private loss = 0;
  private updatedAt = 0;
  private drainedAt = 0;
  private failedAt = Number.NEGATIVE_INFINITY;

  /** The least rate to allow beside the audio. */
  get keptRate(): number {
    return this.since === undefined ? 0 : KEPT_RATE;
  }

  /** `estimator` is undefined while there is no per-packet feedback to judge by. */
  update(
    estimator: Pick<Estimator, 'path' | 'rate' | 'queueing'> | undefined,
    audioRate: number,
    now: number,
  ): void {
    this.loss +=
      ((estimator?.path?.loss ?? 0) - this.loss) * Math.min(1, (now - this.updatedAt) / LOSS.overMs);
    this.updatedAt = now;
    const isLossy = this.loss > LOSS.most;
    if (isLossy && this.since !== undefined) this.failedAt = now;
    if (!estimator?.queueing) this.drainedAt = now;
    if (!estimator?.path || estimator.rate - audioRate >= KEPT_RATE || isLossy) this.since = undefined;
    else if (now - this.drainedAt >= STANDING_MS && now - this.failedAt >= RETRY_MS) this.since ??= now;
  }
}
