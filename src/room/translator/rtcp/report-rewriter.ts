import type { ReporterHistory } from '../../../leg/continuity/reporter-history.ts';
import type { SenderCounts } from '../../../leg/continuity/sent-history.ts';
import { type EcnReport, EcnScaler } from '../../../leg/ecn/scaler.ts';
import type { MediaSection } from '../../../leg/media-section.ts';
import type { Member, ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import type { SendStream } from '../../../leg/send/send-stream.ts';
import type { Origin, SequenceMap } from '../../../leg/send/sequence-map.ts';
import { type ExtendedSequence, extendSequence, type Sequence } from '../../../wire/numbers.ts';
import type {
  DiscardCountBlock,
  EcnCounters,
  MeasurementBlock,
  ReportBlock,
  RunLengthBlock,
} from '../../../wire/rtcp/packets.ts';
import { DROP, ECN_REPORTS } from '../metrics.ts';
import type { Alias } from '../ssrc-map.ts';
import { translateRunLengths } from './run-lengths.ts';

/** Discard counts from here up are not counts (RFC 7002 §3.2). */
const NO_COUNT = 0xffff_fffe;

/** The parts of a `TranslatedStream` that rewriting its RTCP needs. */
export interface RewrittenStream {
  readonly stream: ReceiveStream;
  readonly section: MediaSection;
  readonly alias: Alias;
  readonly sendStream: SendStream;
  readonly map: SequenceMap;
  readonly carriesEcn: boolean;
  marks: boolean;
}

/** The state kept for one receiver, whose cumulative counts are scaled one report interval at a time. */
interface Receiver {
  readonly history: ReporterHistory;
  /** Its last report block: the packet that it reached, its loss, and that loss in original packets. */
  loss?: { reached: Origin; lost: number; scaled: number };
  /** What is subtracted from its cumulative loss, so that this goes on from what the sender was last told. */
  lossOffset: number;
  scaler?: EcnScaler;
}

/**
 * Rewrites the RTCP about one translated stream to fit the other side's numbering (RFC 3550 §7.2). While no
 * packet has been renumbered, reports pass unchanged.
 */
export class ReportRewriter {
  /** The last packet whose mark Weir may have cleared: `Infinity` while it is clearing them. */
  private clearedUpTo = Number.NEGATIVE_INFINITY;
  private receivers: WeakMap<Member, Receiver> | undefined;

  constructor(protected readonly translated: RewrittenStream) {}

  /** R of RFC 6679 §8.2 over the stream's life: packets sent per packet received. */
  get ratio(): number {
    const { map } = this.translated;
    const latest = map.origin(map.last & 0xffff);
    return latest && map.start ? ratioBetween(before(map.start), latest) || 1 : 1;
  }

  /** An SR's counts as the leg should see them: those of what it was sent. */
  senderCounts({ packets, octets }: SenderCounts): SenderCounts {
    const { sendStream, map } = this.translated;
    const { countsBefore } = sendStream.history;
    // A route that goes on from earlier numbers shows only with its first packet whether they are the source's.
    if (!map.untouched || (map.continues && sendStream.packets === 0))
      return sendStream.history.senderCounts();
    countsBefore.packets = Math.max(countsBefore.packets, packets - sendStream.packets);
    countsBefore.octets = Math.max(countsBefore.octets, octets - sendStream.octets);
    return map.continues ? sendStream.history.senderCounts() : { packets, octets };
  }

  block(reporter: Member, block: ReportBlock): ReportBlock | undefined {
    const { map } = this.translated;
    const reached = map.origin(block.highestSequence & 0xffff);
    const receiver = this.receiver(reporter);
    // Until new packets reach it, a receiver reports on those from before the hold or restart.
    if (!reached && this.hasPast && !receiver.loss) return undefined;
    if (!reached) return map.identity ? block : this.outOfRange();
    const previous = receiver.loss ?? this.baseline(receiver, reached, block.lost);
    if (!map.identity && reached.output < previous.reached.output) return this.outOfRange();
    const lost = block.lost - receiver.lossOffset;
    const ratio = ratioBetween(previous.reached, reached) || this.ratio;
    const scaled = map.identity || lost === 0 ? lost : previous.scaled + (lost - previous.lost) / ratio;
    receiver.loss = { reached, lost, scaled };
    const passed = roundKeepingSign(scaled, lost);
    receiver.history.noteLoss(reached.last, block.lost, passed);
    // A late joiner has counted fewer wraps than Weir, so Weir's count of them is used.
    return { ...block, highestSequence: reached.last >>> 0, lost: passed };
  }

  /** Returns the sender's numbers for the packets that a NACK names. */
  sequences(sequences: Sequence[]): Sequence[] {
    const { map } = this.translated;
    if (map.identity) return sequences;
    const origins = sequences.flatMap((sequence) => map.origin(sequence) ?? []);
    if (origins.length < sequences.length) this.outOfRange();
    const originals = origins.flatMap(({ first, last }) =>
      Array.from({ length: last - first + 1 }, (_, index) => (first + index) & 0xffff),
    );
    return [...new Set(originals)];
  }

  /**
   * Converts an ECN report (RFC 6679 §8.2). Returns undefined if it is refused, or if Weir clears the
   * stream's marks.
   */
  ecn(reporter: Member, highestSequence: number | undefined, counters: EcnCounters): EcnReport | undefined {
    const { map, section, sendStream } = this.translated;
    const receiver = this.receiver(reporter);
    if (!this.translated.carriesEcn) {
      // The 16-bit counters may wrap before the path recovers, so the first report after that is a baseline.
      receiver.scaler = undefined;
      return undefined;
    }
    if (highestSequence === undefined) return this.outOfRange();
    receiver.scaler ??= new EcnScaler(
      (sequence) => map.origin(sequence),
      this.ecnBaselineOf(receiver),
      sendStream.history.skipped,
    );
    // Reports are scaled even while nothing is renumbered, so that the totals are right if that changes.
    const scaled = receiver.scaler.scale(highestSequence, counters);
    const reached = map.identity && !map.continues ? map.origin(highestSequence & 0xffff) : undefined;
    const report = reached ? { highestSequence: reached.last >>> 0, counters } : scaled;
    if (typeof report === 'string') return this.hasPast && !receiver.loss ? undefined : this.outOfRange();
    const { highestSequence: highest } = report;
    if (!this.reportsMarks(highest)) return undefined;
    section.session.meter.count(ECN_REPORTS, map.identity ? 'forwarded' : 'scaled');
    return {
      highestSequence: highest,
      counters: this.passEcn(receiver, receiver.scaler, highest, report.counters, counters),
    };
  }

  /**
   * For a leg that is sent no marks, returns those that Weir saw up to the end of the leg's report. An RR
   * without an ECN report would make the sender give up ECN (RFC 6679 §7.2.1).
   */
  substituteEcn(reporter: Member, block: ReportBlock): EcnCounters | undefined {
    const { stream, section } = this.translated;
    if (!stream.session.description.ecn?.receive) return undefined;
    const { reception } = stream;
    const highest = extendSequence(block.highestSequence, reception.highest);
    if (this.reportsMarks(highest)) return undefined;
    section.session.meter.count(ECN_REPORTS, 'substituted');
    stream.noteTotals();
    return this.passEcn(this.receiver(reporter), stream.history, highest, reception.ecnCounters(highest));
  }

  extended(block: RunLengthBlock | MeasurementBlock | DiscardCountBlock): typeof block | undefined {
    const { map } = this.translated;
    if (map.identity) return block;
    if (block.type === 'discard-count') {
      if (block.count >= NO_COUNT) return block;
      return { ...block, count: Math.min(roundKeepingSign(block.count / this.ratio, block.count), NO_COUNT) };
    }
    if (block.type !== 'measurement') return translateRunLengths(block, map) ?? this.outOfRange();
    const last = map.origin(block.lastSequence & 0xffff);
    if (!last || !map.start) return this.outOfRange();
    // An interval may begin just past the last packet, or before what the map remembers.
    const intervalFirst =
      map.origin(block.intervalFirstSequence & 0xffff)?.first ??
      last.last + 1 - Math.round((block.lastSequence + 1 - block.intervalFirstSequence) / this.ratio);
    const lateStart = Math.round(((block.firstSequence - map.start.output) & 0xffff) / this.ratio);
    return {
      ...block,
      firstSequence: (map.start.first + lateStart) & 0xffff,
      intervalFirstSequence: intervalFirst >>> 0,
      lastSequence: last.last >>> 0,
    };
  }

  /** Returns what a receiver's first report block is compared with, and sets its `lossOffset`. */
  private baseline(receiver: Receiver, reached: Origin, lost: number): NonNullable<Receiver['loss']> {
    const { map, sendStream } = this.translated;
    const last = receiver.history.lastLoss;
    const passed = last?.passed ?? 0;
    // After a restart the receiver has counted Weir's jump in numbering as loss, which the sender is not
    // told.
    const reported = last ? (last.reported ?? lost) : sendStream.history.skipped;
    receiver.lossOffset = Math.min(reported, lost) - passed;
    return { reached: before(map.start ?? reached), lost: passed, scaled: passed };
  }

  /** `counter` stands for whoever counted `counters`: the receiver's present scaler, or Weir. */
  private passEcn(
    { history }: Receiver,
    counter: object,
    highest: ExtendedSequence,
    counters: EcnCounters,
    reported?: EcnCounters,
  ): EcnCounters {
    const passed = history.passEcn(counter, highest, counters, reported);
    const { sendStream, section } = this.translated;
    // A receiver that does ECN may be passed on again after a restart, and its counts differ from Weir's.
    const differs = history.isOffset || (!reported && section.session.description.ecn?.send);
    if (differs && !sendStream.renumbers) {
      sendStream.storeNumbering();
      section.session.continuity.writes.countsChanged();
    }
    return passed;
  }

  /** Whether receivers may have had the stream before this route opened. */
  private get hasPast(): boolean {
    const { map, section } = this.translated;
    return map.continues || section.leg.description.restored !== undefined;
  }

  /**
   * If a restart has kept nothing of what was passed on, the sender was told the receiver's own counters.
   * A receiver that was passed on before a timeout or a failed path has counted more than the map remembers.
   */
  private ecnBaselineOf({ history }: Receiver): 'zero' | 'reported' | undefined {
    const { map, section } = this.translated;
    const isRestored = section.leg.description.restored !== undefined;
    if (map.continues) return isRestored && !history.hasPassedEcn ? 'reported' : 'zero';
    return map.identity || this.hasPast || history.hasPassedEcn ? 'reported' : undefined;
  }

  /**
   * Whether a receiver's own counters can be passed on from its report up to `highest`. After the path has
   * recovered they must first cover every packet that Weir sent unmarked, or those would look bleached.
   */
  private reportsMarks(highest: ExtendedSequence): boolean {
    const { carriesEcn, stream } = this.translated;
    this.clearedUpTo = carriesEcn
      ? Math.min(this.clearedUpTo, stream.reception.highest)
      : Number.POSITIVE_INFINITY;
    return highest >= this.clearedUpTo;
  }

  private receiver(reporter: Member): Receiver {
    this.receivers ??= new WeakMap();
    const receiver = this.receivers.get(reporter) ?? {
      history: this.translated.sendStream.history.reporter(reporter.ssrc),
      lossOffset: 0,
    };
    this.receivers.set(reporter, receiver);
    return receiver;
  }

  private outOfRange(): undefined {
    this.translated.section.session.drops.count(DROP['feedback-out-of-range']);
    return undefined;
  }
}

/** Returns the position just before a stream's first packet. */
function before({ output, first }: Origin): Origin {
  return { output: output - 1, first: first - 1, last: first - 1, withheld: 0 };
}

/** Returns R between two positions without the withheld packets, or 0 if no packet lies between them. */
function ratioBetween(from: Origin, to: Origin): number {
  const inputs = to.last - to.withheld - (from.last - from.withheld);
  return inputs > 0 ? (to.output - from.output) / inputs : 0;
}

/** Rounds a scaled count, but never from nonzero to zero. */
function roundKeepingSign(scaled: number, reported: number): number {
  return Math.round(scaled) || Math.sign(reported);
}
