/** Beside the audio, in bit/s: RMIN (RFC 8698 §4.1), with headers and the room that a step up needs. */
const KEPT_RATE = 230_000;
/** Weir drains a queue of its own making in less than this, in ms. */
const STANDING_MS = 4000;
/** A transfer overflows its queue now and then, and a link too narrow for the kept rate all the time. */
const LOSS = { most: 0.015, overMs: 10_000 };
const RETRY_MS = 60_000;

/** What the path and its estimate are like now. */
export interface Crowd {
  /** The estimated rate, less the audio. */
  spare: number;
  queueing: boolean;
  loss: number;
}

/**
 * Notices a queue that stands however little Weir sends. A loss-based flow, such as a download, keeps it full,
 * and would take all that Weir yields. So Weir keeps enough for the least video.
 */
export class CompetingFlowDetector {
  /** When Weir stopped yielding; undefined while it does yield. */
  since: number | undefined;
  private loss = 0;
  private updatedAt = 0;
  private drainedAt = 0;
  private failedAt = Number.NEGATIVE_INFINITY;

  /** The least rate to allow beside the audio. */
  get kept(): number {
    return this.since === undefined ? 0 : KEPT_RATE;
  }

  /** Without `crowd`, there is no per-packet feedback to judge by. */
  update(crowd: Crowd | undefined, now: number): void {
    this.loss += ((crowd?.loss ?? 0) - this.loss) * Math.min(1, (now - this.updatedAt) / LOSS.overMs);
    this.updatedAt = now;
    const lossy = this.loss > LOSS.most;
    if (lossy && this.since !== undefined) this.failedAt = now;
    if (!crowd?.queueing) this.drainedAt = now;
    if (!crowd || crowd.spare >= KEPT_RATE || lossy) this.since = undefined;
    else if (now - this.drainedAt >= STANDING_MS && now - this.failedAt >= RETRY_MS) this.since ??= now;
  }
}
