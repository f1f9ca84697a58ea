/**
 * The bitrates to choose from, in bit/s. They are few, so that listeners on the same step can share an
 * encoder.
 */
const STEPS = [8000, 12_000, 16_000, 24_000, Number.POSITIVE_INFINITY];
const TOP = STEPS.length - 1;
/** A step down waits this long after the last change, until that shows in the measured rate. */
const SETTLE_MS = 600;
/** A step up needs this long without congestion. The wait doubles each time that a step up is undone. */
const WAIT_MS = { first: 3000, last: 24_000 };

/** The highest step within `bitrate`, or failing that the lowest. */
export function audioStepWithin(bitrate: number): number {
  return STEPS.findLast((step) => step <= bitrate) ?? (STEPS[0] as number);
}

/**
 * Chooses the bitrate of Weir's own audio encoders. It falls only when the path is narrower than the audio
 * alone.
 */
export class AudioLimit {
  private step = TOP;
  private changedAt = Number.NEGATIVE_INFINITY;
  private rose = false;
  private wait = WAIT_MS.first;

  get bitrate(): number {
    return STEPS[this.step] as number;
  }

  /** `sending` is the rate of all the audio. Returns whether `bitrate` has changed. */
  update(rate: number, sending: number, congestedAt: number, now: number): boolean {
    const since = now - this.changedAt;
    const fall = this.step > 0 && rate < sending && since >= SETTLE_MS && now - congestedAt < SETTLE_MS;
    const rise = this.step < TOP && rate > sending && Math.min(since, now - congestedAt) >= this.wait;
    if (!fall && !rise) return false;
    if (this.rose)
      this.wait = fall && since < WAIT_MS.last ? Math.min(WAIT_MS.last, 2 * this.wait) : WAIT_MS.first;
    this.step += rise ? 1 : -1;
    this.rose = rise;
    this.changedAt = now;
    return true;
  }
}
