import type { ExtendedSequence } from '../../wire/numbers.ts';
import type { EcnCounters } from '../../wire/rtcp/packets.ts';
import { countsSince, NO_COUNTS, wrapCounts } from '../ecn/counters.ts';
import { CumulativeCounts, extrapolate, type Totals } from './cumulative-counts.ts';

export interface StoredReporter {
  loss?: Totals;
  ecn?: Totals;
}

/**
 * The cumulative counts that a translator has passed to a sender in one receiver's name. They go on from
 * where they were when the route is opened again, or when Weir's own ECN counts take the receiver's place.
 */
export class ReporterHistory {
  /** Only its `lost` is used: the cumulative loss of report blocks. */
  private readonly loss: CumulativeCounts;
  private readonly ecn: CumulativeCounts;
  /** What the receiver itself last reported. A restart loses it, and the next report is then the baseline. */
  private reportedLost: number | undefined;
  private reportedEcn: EcnCounters | undefined;
  /** Whose ECN counters are being passed on, and what is subtracted from them. */
  private ecnSource: { counter: object; offset: EcnCounters } | undefined;

  /** `changed` is called when the counts have to be stored before they are passed on. */
  constructor(
    private readonly changed: () => void,
    stored?: StoredReporter,
  ) {
    this.loss = new CumulativeCounts(stored?.loss);
    this.ecn = new CumulativeCounts(stored?.ecn);
  }

  /**
   * Whether the ECN counters passed on differ from their source's, so that a restart must not forget them.
   */
  get isOffset(): boolean {
    return Object.values(this.ecnSource?.offset ?? {}).some((count) => count !== 0);
  }

  get hasPassedEcn(): boolean {
    return this.ecn.latest !== undefined;
  }

  /** The cumulative loss last passed on, and the receiver's own figure for it if that is known. */
  get lastLoss(): { passed: number; reported: number | undefined } | undefined {
    const { latest } = this.loss;
    return latest && { passed: latest.counters.lost, reported: this.reportedLost };
  }

  noteLoss(highest: ExtendedSequence, reported: number, passed: number): void {
    this.reportedLost = reported;
    if (this.loss.note(highest, { ...NO_COUNTS, lost: passed })) this.changed();
  }

  /**
   * Returns the ECN counters to pass on for the packets up to `highest`. `counter` is the object that counted
   * `counters`; when it changes, they are shifted to continue those last passed on. `reported` is the
   * receiver's own report, if they come from one.
   */
  passEcn(
    counter: object,
    highest: ExtendedSequence,
    counters: EcnCounters,
    reported?: EcnCounters,
  ): EcnCounters {
    if (this.ecnSource?.counter !== counter) {
      const offset = this.ecn.latest
        ? countsSince(counters, this.continued(this.ecn.latest, highest, reported))
        : NO_COUNTS;
      this.ecnSource = { counter, offset };
    }
    this.reportedEcn = reported;
    const passed = wrapCounts(countsSince(counters, this.ecnSource.offset));
    if (this.ecn.note(highest, passed)) this.changed();
    return passed;
  }

  save(): StoredReporter {
    return { loss: this.loss.latest, ecn: this.ecn.latest };
  }

  /** The counters at `highest`, with any congestion that the receiver has counted since its last report. */
  private continued(
    latest: Totals,
    highest: ExtendedSequence,
    reported: EcnCounters | undefined,
  ): EcnCounters {
    const counters = extrapolate(latest, highest);
    if (!reported || !this.reportedEcn) return counters;
    const change = countsSince(reported, this.reportedEcn);
    for (const name of ['ce', 'lost'] as const) {
      const count = Math.min(
        Math.max(0, change[name]),
        counters[latest.usual] - latest.counters[latest.usual],
      );
      counters[name] += count;
      counters[latest.usual] -= count;
    }
    return counters;
  }
}
