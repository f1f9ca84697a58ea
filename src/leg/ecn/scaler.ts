import type { ExtendedSequence, Sequence } from '../../wire/numbers.ts';
import type { EcnCounters } from '../../wire/rtcp/packets.ts';
import { countsSince, NO_COUNTS, runsBackwards, span, wrapCounts } from './counters.ts';

/** The range of original packets from which one translated packet was made. */
export interface Place {
  output: ExtendedSequence;
  first: ExtendedSequence;
  last: ExtendedSequence;
  /** How many earlier originals were left out on purpose. */
  withheld: number;
}

export interface EcnReport {
  highestSequence: number;
  counters: EcnCounters;
}

/**
 * Why a report was refused. `stale` means that it arrived after a newer one; the others mean that the
 * receiver is wrong.
 */
export type EcnRefusal = 'stale' | 'out-of-range' | 'inconsistent';

/** A receiver's counters, and the last packet that they cover. */
interface Checkpoint extends Omit<Place, 'first'> {
  counters: EcnCounters;
}

const OUTCOMES = ['ect0', 'ect1', 'ce', 'notEct', 'lost'] as const;
const UNCONGESTED = ['ect0', 'ect1', 'notEct'] as const;

/**
 * Turns one receiver's ECN reports on a translated stream into reports on the original
 * (RFC 6679 §8.2). Feedback packets and XR summaries go through the same scaler.
 */
export class EcnScaler {
  private readonly totals: EcnCounters = { ...NO_COUNTS };
  private accepted: Checkpoint | undefined;
  /**
   * The last report that was refused. If the next one is consistent with it, the receiver has reset its
   * counters.
   */
  private doubted: Checkpoint | undefined;
  /**
   * R of RFC 6679 §8.2, translated packets per original packet, over the last interval that had any packets.
   */
  private ratio = 1;
  /**
   * How many more packets were reported than were sent, because a count above zero is never rounded to zero.
   * Later intervals subtract it.
   */
  private excess = 0;

  /**
   * `locate` returns undefined for a translated packet that has not been sent yet, or is no longer
   * remembered.
   */
  constructor(
    private readonly locate: (sequence: Sequence) => Place | undefined,
    /**
     * Set if the receiver may have counted packets from before those that `locate` knows. Such a first report
     * is then the baseline, and the totals start from zero or from its counters.
     */
    private readonly baseline?: 'zero' | 'reported',
    /** The most losses in that report which are only numbers that Weir skipped. */
    private readonly skipped = 0,
  ) {}

  /**
   * Scales one report. For an XR summary, `highestSequence` is that of the report block in the same compound
   * packet.
   */
  scale(highestSequence: number, counters: EcnCounters): EcnReport | EcnRefusal {
    const place = this.locate(highestSequence & 0xffff);
    if (!place) return 'out-of-range';
    const report: Checkpoint = { ...place, counters };
    const { accepted, doubted } = this;
    if (accepted && report.output <= accepted.output && !follows(report, accepted)) {
      return follows(accepted, report) ? 'stale' : 'inconsistent';
    }

    let base = accepted ?? this.start(report);
    if (!base && this.baseline) {
      base = report;
      const lost = Math.max(0, counters.lost - this.skipped);
      if (this.baseline === 'reported') Object.assign(this.totals, counters, { lost });
    }
    if (!base || !follows(report, base)) {
      if (!doubted || report.output === doubted.output || !follows(report, doubted)) {
        this.doubted = report;
        return base ? 'inconsistent' : 'out-of-range';
      }
      base = doubted;
    }
    this.accumulate(countsSince(counters, base.counters), accepted ?? base, report);
    this.accepted = report;
    this.doubted = undefined;
    return { highestSequence: report.last >>> 0, counters: wrapCounts(this.totals) };
  }

  /** Works back from a first report to the packet at which its counters were all zero. */
  private start({ output, counters }: Checkpoint): Checkpoint | undefined {
    const firstOutput = output - span(counters) + 1;
    const place = this.locate(firstOutput & 0xffff);
    if (place?.output !== firstOutput || firstOutput > output) return undefined;
    return { output: firstOutput - 1, last: place.first - 1, withheld: place.withheld, counters: NO_COUNTS };
  }

  private accumulate(change: EcnCounters, from: Checkpoint, to: Checkpoint): void {
    const { totals } = this;
    const withheld = to.withheld - from.withheld;
    const numOrig = to.last - from.last - withheld;
    const numTrans = span(change);
    if (numOrig > 0 && numTrans > 0) this.ratio = numTrans / numOrig;
    const divide = (count: number): number => (count > 0 ? Math.max(1, Math.round(count / this.ratio)) : 0);

    const duplicates = divide(change.duplicates);
    const recoverable = Math.max(0, totals.lost - Math.sign(to.counters.lost));
    const recovered = Math.min(divide(-change.lost), recoverable);
    totals.duplicates += duplicates;
    totals.lost -= recovered;

    const total = numOrig + duplicates + recovered;
    const weights = OUTCOMES.map((name) => Math.max(0, change[name]));
    const shares = apportion(weights, total, this.excess);
    this.excess += sum(shares) - total;
    for (const [index, name] of OUTCOMES.entries()) totals[name] += shares[index] as number;

    // The sender expects every packet to be accounted for, so those withheld during a pause count as
    // delivered without congestion.
    const usual = UNCONGESTED.reduce((a, b) => (totals[b] > totals[a] ? b : a));
    totals[usual] += withheld;
  }
}

/** Whether the counters grew by exactly the number of packets between the two reports. */
function follows(later: Checkpoint, earlier: Checkpoint): boolean {
  const change = countsSince(later.counters, earlier.counters);
  const { ect0, ect1, ce, notEct, duplicates } = change;
  const packets = later.output - earlier.output;
  const possible = !runsBackwards(change) && duplicates <= ect0 + ect1 + ce + notEct;
  return possible && packets >= 0 && span(change) === packets;
}

/**
 * Divides `total` in proportion to `weights`, by the largest remainder method. Every weight above zero gets
 * at least one, even if the sum then exceeds `total`. As much of `debt` as possible is taken from the largest
 * share.
 */
function apportion(weights: number[], total: number, debt: number): number[] {
  const weight = sum(weights);
  const parts = weights.map((own) => {
    const exact = own > 0 ? (own * total) / weight : 0;
    return { exact, share: own > 0 ? Math.max(1, Math.floor(exact)) : 0 };
  });
  const byRemainder = parts
    .filter(({ share }) => share > 0)
    .sort((a, b) => b.exact - b.share - (a.exact - a.share));
  const short = total - sum(parts.map(({ share }) => share));
  for (const part of byRemainder.slice(0, Math.max(0, short))) part.share++;
  for (let over = debt + Math.max(0, -short); over > 0; over--) {
    const largest = parts.reduce((a, b) => (b.share > a.share ? b : a));
    if (largest.share <= 1) break;
    largest.share--;
  }
  return parts.map(({ share }) => share);
}

function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}
