/**
 * The wait after congestion, in ms, which doubles with each failed probe. A trial can freeze the picture, so
 * it waits longer.
 */
const WAITS = { padding: { first: 1500, last: 5000 }, trial: { first: 8000, last: 60_000 } };
/** Padding stops if the proven rate has not risen by this factor in this time. */
const PROGRESS = 1.05;
const PROGRESS_MS = 2500;
/** Congestion this soon after a trial means that the trial failed. */
const TRIAL_MS = 12_000;

/**
 * Decides when to probe for more rate: with padding, or where there can be none, with a trial of the next
 * layer.
 */
export class Prober {
  padding = false;
  private failures = 0;
  private quietSince = Number.NEGATIVE_INFINITY;
  private triedAt = Number.NEGATIVE_INFINITY;
  private progressAt = 0;
  private progress = 0;

  /** Takes the time of the latest congestion, and the rate that the path has been seen to carry. */
  observe(congestedAt: number, proven: number, now: number): void {
    if (congestedAt > this.quietSince) this.stop(congestedAt);
    if (!this.padding) return;
    if (proven > this.progress * PROGRESS) this.noteProgress(proven, now);
    else if (now - this.progressAt > PROGRESS_MS) this.stop(now);
  }

  /** Called while no flow wants more. */
  idle(now: number): void {
    this.padding = false;
    if (now - this.triedAt > TRIAL_MS) this.failures = 0;
  }

  padWhenDue(proven: number, now: number): void {
    if (this.padding || !this.isDue(WAITS.padding, now)) return;
    this.padding = true;
    this.noteProgress(proven, now);
  }

  /** Returns whether to step up now, without proof that the path has room. */
  takeTrial(now: number): boolean {
    this.padding = false;
    if (!this.isDue(WAITS.trial, now)) return false;
    // No congestion has followed the last trial.
    if (this.triedAt === this.quietSince) this.failures = 0;
    this.triedAt = this.quietSince = now;
    return true;
  }

  private isDue({ first, last }: typeof WAITS.trial, now: number): boolean {
    return now - this.quietSince >= Math.min(last, first * 2 ** this.failures);
  }

  private noteProgress(proven: number, now: number): void {
    this.progress = proven;
    this.progressAt = now;
  }

  private stop(at: number): void {
    if (this.padding || at - this.triedAt < TRIAL_MS) this.failures++;
    this.padding = false;
    this.triedAt = Number.NEGATIVE_INFINITY;
    this.quietSince = at;
  }
}
