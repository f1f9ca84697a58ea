import { counter } from '../../base/meter.ts';
import { compactNtp, fromCompactDelay, toNtp } from '../../wire/ntp.ts';
import {
  type ExtendedSequence,
  extendSequence,
  type Sequence,
  sequenceDistance,
} from '../../wire/numbers.ts';
import type { DiscardCountBlock, ReportBlock, RunLengthBlock, XrBlock } from '../../wire/rtcp/packets.ts';
import type { MediaSection } from '../media-section.ts';
import { JITTER, LOST } from '../metrics.ts';

/** Maps each outcome's name in statistics to its metric label. */
const FATES = {
  lost: 'lost',
  lostAfterRepair: 'lost-after-repair',
  discardedEarly: 'discarded-early',
  discardedLate: 'discarded-late',
  discardedDuplicate: 'discarded-duplicate',
};
type Fate = keyof typeof FATES;

const DISCARDED = {
  early: 'discardedEarly',
  late: 'discardedLate',
  duplicate: 'discardedDuplicate',
} as const;

const REPORTED = counter(
  'weir_xr_packets_total',
  "Packets that Weir sent, by their fate in receivers' RTCP XR.",
  {
    fate: Object.values(FATES),
  },
);

/** Discard counts from here up mean "over range" and "unavailable" (RFC 7002 §3.2). */
const NO_COUNT = 0xffff_fffe;

/** The share of packets that had to be resent is taken over this many. */
const RESEND_PERIOD = 128;

interface ReportedStream {
  readonly section: MediaSection;
  readonly clockRate: number;
  readonly packets: number;
  readonly highest: ExtendedSequence;
  readonly reportsOwnClock: boolean;
}

/** What the endpoint has reported about one SSRC that Weir sends it. */
export class Delivery {
  lost: number | undefined;
  /** The share of packets lost between the last two reports. */
  fractionLost = 0;
  /**
   * The share of packets that were lately resent. On a short path a resend under the same SSRC arrives before
   * the next report or feedback, which then shows no loss.
   */
  fractionResent = 0;
  /** The reported jitter, in ms. */
  jitter: number | undefined;
  /** Packets by fate, from extended reports. */
  readonly fates: Partial<Record<Fate, number>> = {};
  private mostLost = 0;
  /** The highest packet that was resent, and how many have been since the stream had sent `from`. */
  private readonly resends = { highest: Number.NEGATIVE_INFINITY, count: 0, from: 0 };
  /** Where each kind of run-length report ended, as the next may overlap it. */
  private readonly reportedUpTo: Partial<Record<Fate, ExtendedSequence>> = {};

  constructor(private readonly sendStream: ReportedStream) {}

  noteBlock(block: ReportBlock, arrival: number): void {
    const { section, clockRate, packets, highest } = this.sendStream;
    if (this.sendStream.reportsOwnClock && block.lastSr !== 0) {
      const units = (compactNtp(toNtp(arrival)) - block.lastSr - block.delaySinceLastSr) | 0;
      section.session.noteRoundTrip(fromCompactDelay(units));
    }
    if (packets === 0 || sequenceDistance(block.highestSequence, highest) > 0) return;
    const { meter } = section.session;
    this.lost = block.lost;
    this.fractionLost = block.fractionLost / 256;
    this.jitter = (block.jitter * 1000) / clockRate;
    meter.series(JITTER, 'out', section.kind).observe(this.jitter / 1000);
    meter.series(LOST, 'out', section.kind).value += Math.max(0, block.lost - this.mostLost);
    this.mostLost = Math.max(this.mostLost, block.lost);
  }

  /** A packet that is resent again counts once. */
  noteResend(sequence: Sequence): void {
    const { resends } = this;
    const extended = extendSequence(sequence, this.sendStream.highest);
    if (extended <= resends.highest) return;
    resends.highest = extended;
    resends.count++;
  }

  /** Brings `fractionResent` up to date. */
  reviewResends(): void {
    const { resends } = this;
    const { packets } = this.sendStream;
    if (packets - resends.from < RESEND_PERIOD) return;
    this.fractionResent = resends.count / (packets - resends.from);
    resends.count = 0;
    resends.from = packets;
  }

  noteExtended(block: XrBlock): void {
    if (block.type === 'loss-rle') this.noteRunLengths('lost', block);
    else if (block.type === 'post-repair-loss-rle') this.noteRunLengths('lostAfterRepair', block);
    else if (block.type === 'discard-count' && block.count < NO_COUNT) this.noteDiscards(block);
  }

  private noteRunLengths(fate: Fate, block: RunLengthBlock): void {
    const end = extendSequence(block.endSequence, this.sendStream.highest);
    const from = this.reportedUpTo[fate] ?? Number.NEGATIVE_INFINITY;
    if (end > this.sendStream.highest + 1 || end <= from) return;
    const step = 2 ** block.thinning;
    const first = Math.ceil((end - ((block.endSequence - block.beginSequence) & 0xffff)) / step) * step;
    this.add(fate, block.bits.filter((received, index) => !received && first + index * step >= from).length);
    this.reportedUpTo[fate] = end;
  }

  private noteDiscards({ cause, span, count }: DiscardCountBlock): void {
    const fate = DISCARDED[cause];
    this.add(fate, span === 'interval' ? count : Math.max(0, count - (this.fates[fate] ?? 0)));
  }

  private add(fate: Fate, packets: number): void {
    this.fates[fate] = (this.fates[fate] ?? 0) + packets;
    this.sendStream.section.session.meter.series(REPORTED, FATES[fate]).value += packets;
  }
}
