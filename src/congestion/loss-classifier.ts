/** Counts of the packets that met no queue. A run is one or more packets lost in a row. */
export interface LossCounts {
  delivered: number;
  lost: number;
  runs: number;
}

/**
 * `suspect`: loss has risen, and the caller must start a trial by sending less than is delivered.
 * `limit`: the loss stopped in the trial, so a policer or a shallow queue caused it.
 * `background`: it went on, so sending less does not help.
 */
export type LossVerdict = 'suspect' | 'limit' | 'background';

/** Up to this many runs per delivered packet are always taken for background loss. */
const USUAL_FREQUENCY = 0.01;
/** The change that is looked for: runs this many times as frequent as in the background. */
const RISE = 3;
/** The hypothesis of a limit: in a trial, runs are this many times less frequent than before it. */
const FALL = 10;
/**
 * The log-likelihood ratios at which a verdict is given. A suspicion takes at least eight runs, or one to
 * three where loss is expected. A limit needs the most, because waiting for it costs nothing: the trial is
 * already below that limit.
 */
const EVIDENCE = { suspect: 8, expected: 3, background: 4.5, limit: 15 };
/**
 * Loss that falls by this factor in a trial shows a limit. After this many runs, any smaller fall shows
 * background.
 */
const LARGE_FALL = 4;
const ENOUGH_RUNS = 8;
/** A greater loss cannot be repaired in time, and is never accepted as background. */
const MAX_BACKGROUND = 0.25;
/**
 * Background loss is forgotten over about this many packets, down to this multiple of the loss that is still
 * seen.
 */
const MEMORY_PACKETS = 1000;
const MARGIN = 1.5;

/**
 * Tells apart the causes of loss that comes with no queue. It counts runs of losses and not packets, so an
 * outage is one event and causes nothing. When runs become more frequent (a CUSUM test), it asks for a trial
 * at a lower rate, and a sequential probability ratio test then decides whether the loss followed the rate.
 */
export class LossClassifier {
  /** The share of packets that the path loses at any rate. */
  backgroundLoss = 0;
  /** The same, in runs per delivered packet. */
  private backgroundFrequency = 0;
  private recentLoss = 0;
  private recentFrequency = 0;
  private evidence = 0;
  /** Since the evidence of a rise was last 0. */
  private readonly rise: LossCounts = { delivered: 0, lost: 0, runs: 0 };
  /** Since the last trial, while no loss was expected. */
  private calm: LossCounts = { delivered: 0, lost: 0, runs: 0 };
  private trial: LossCounts | undefined;

  get hasBackground(): boolean {
    return this.backgroundFrequency > USUAL_FREQUENCY;
  }

  /**
   * Takes the counts since the last call. `expectsLoss` says that the rate is above a limit that was found
   * before.
   */
  update(counts: LossCounts, expectsLoss: boolean): LossVerdict | undefined {
    if (counts.delivered === 0) return undefined;
    if (this.trial) return this.judge(this.trial, counts);
    if (this.backgroundFrequency > 0) this.forget(counts);
    const { calm } = this;
    const usual = Math.max(USUAL_FREQUENCY, this.backgroundFrequency);
    // On a path that lost nothing below its limit, the first loss above it is enough.
    const unchanged = expectsLoss ? Math.min(usual, (calm.runs + 0.25) / calm.delivered) : usual;
    if (!expectsLoss) add(calm, counts);
    this.evidence += logLikelihoodRatio(counts, RISE * usual, unchanged);
    add(this.rise, counts);
    if (this.evidence <= 0) this.reset();
    if (this.evidence < (expectsLoss ? EVIDENCE.expected : EVIDENCE.suspect)) return undefined;
    this.trial = { delivered: 0, lost: 0, runs: 0 };
    return 'suspect';
  }

  /** Abandons any trial and any evidence, because the rate has been cut for another reason. */
  reset(): void {
    this.trial = undefined;
    this.evidence = this.rise.delivered = this.rise.lost = this.rise.runs = 0;
  }

  private judge(trial: LossCounts, counts: LossCounts): LossVerdict | undefined {
    const { rise } = this;
    add(trial, counts);
    const before = rise.runs / rise.delivered;
    const ifLimited = Math.min(before / 2, Math.max(before / FALL, this.backgroundFrequency));
    const evidence = logLikelihoodRatio(trial, before, ifLimited);
    // A rise that began with a run of bad luck overstates the loss, and the test could then go on for long.
    const hasGoneOn =
      evidence >= EVIDENCE.background ||
      (trial.runs >= ENOUGH_RUNS && trial.runs / trial.delivered >= before / LARGE_FALL);
    if (!hasGoneOn && evidence > -EVIDENCE.limit) return undefined;
    const loss = lossOf(trial);
    const isBackground = hasGoneOn && loss <= MAX_BACKGROUND && loss >= lossOf(rise) / LARGE_FALL;
    if (isBackground) {
      const frequency = trial.runs / trial.delivered;
      add(trial, rise);
      this.backgroundLoss = this.recentLoss = Math.min(MAX_BACKGROUND, MARGIN * loss, lossOf(trial));
      this.backgroundFrequency = this.recentFrequency = Math.min(
        MARGIN * frequency,
        trial.runs / trial.delivered,
      );
    }
    this.reset();
    this.calm = { delivered: 0, lost: 0, runs: 0 };
    return isBackground ? 'background' : 'limit';
  }

  /**
   * The background only falls between trials, or a slowly rising rate could pass a policer's loss off as
   * background.
   */
  private forget(counts: LossCounts): void {
    const { delivered, lost, runs } = counts;
    this.recentLoss += Math.min(1, (delivered + lost) / MEMORY_PACKETS) * (lossOf(counts) - this.recentLoss);
    this.recentFrequency +=
      Math.min(1, delivered / MEMORY_PACKETS) * (runs / delivered - this.recentFrequency);
    this.backgroundFrequency = Math.min(this.backgroundFrequency, MARGIN * this.recentFrequency);
    this.backgroundLoss = Math.min(this.backgroundLoss, MARGIN * this.recentLoss);
  }
}

/** How much better `counts` fit runs at frequency `a` than at `b`, taking runs as a Poisson process. */
function logLikelihoodRatio({ runs, delivered }: LossCounts, a: number, b: number): number {
  return (runs > 0 ? runs * Math.log(a / b) : 0) - delivered * (a - b);
}

function lossOf({ lost, delivered }: LossCounts): number {
  return lost / (lost + delivered);
}

function add(total: LossCounts, counts: LossCounts): void {
  total.delivered += counts.delivered;
  total.lost += counts.lost;
  total.runs += counts.runs;
}
