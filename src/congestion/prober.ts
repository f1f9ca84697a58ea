/** The wait after congestion doubles with each failure, in ms. A trial risks the picture, and so waits longer. */
const WAITS = { padding: { first: 1500, last: 5000 }, trial: { first: 8000, last: 60_000 } };
/** A probe whose proven rate rises less than this in this time is getting nowhere. */
const PROGRESS = 1.05;
const PATIENCE_MS = 2500;
/** Congestion this soon after a trial is its result. */
const TRIAL_MS = 12_000;

/** Decides when to look for more room: by padding up to the rate, or, where that cannot be done, by trying a step. */
export class Prober {
  padding = false;
  private failures = 0;
  private quietSince = Number.NEGATIVE_INFINITY;
  private triedAt = Number.NEGATIVE_INFINITY;
  private progressAt = 0;
  private progress = 0;

  /** Takes the time of the latest congestion, and what has been proven. */
  observe(congestedAt: number, proven: number, now: number): void {
    if (congestedAt > this.quietSince) this.stop(congestedAt);
    if (!this.padding) return;
    if (proven > this.progress * PROGRESS) this.noteProgress(proven, now);
    else if (now - this.progressAt > PATIENCE_MS) this.stop(now);
  }

  /** Nothing wants more. */
  rest(now: number): void {
    this.padding = false;
    if (now - this.triedAt > TRIAL_MS) this.failures = 0;
  }

  padWhenDue(proven: number, now: number): void {
    if (this.padding || !this.isDue(WAITS.padding, now)) return;
    this.padding = true;
    this.noteProgress(proven, now);
  }

  /** Whether to take the next step unproven. */
  takeTrial(now: number): boolean {
    this.padding = false;
    if (!this.isDue(WAITS.trial, now)) return false;
    // The last one held.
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
