import { countsSince, NO_COUNTS, wrapCounts } from '../../../leg/ecn/counters.ts';
import { type EcnReport, EcnScaler } from '../../../leg/ecn/scaler.ts';
import type { MediaSection } from '../../../leg/media-section.ts';
import type { Member, ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import type { SendStream } from '../../../leg/send/send-stream.ts';
import type { Origin, SequenceMap } from '../../../leg/send/sequence-map.ts';
import { extendSequence, type Sequence } from '../../../wire/numbers.ts';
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

export interface Counts {
  packets: number;
  octets: number;
}

/** The state kept for one receiver, whose cumulative counts are scaled one report interval at a time. */
interface Receiver {
  /** Its last report block: how far it reached, the loss it gave, and that loss in original packets. */
  loss?: { reached: Origin; lost: number; scaled: number };
  scaler?: EcnScaler;
  /** The ECN counters last passed on, whose they were, and what is subtracted from that party's. */
  ecn?: { from: 'receiver' | 'weir'; last: EcnCounters; offset: EcnCounters };
}

/**
 * Rewrites the RTCP about one translated stream to fit the other side's numbering (RFC 3550 §7.2). While no
 * packet has been renumbered, reports pass unchanged.
 */
export class ReportRewriter {
  private receivers: WeakMap<Member, Receiver> | undefined;
  /** What the sender had counted beyond this stream when its own counts were last passed on. */
  private readonly headStart: Counts = { packets: 0, octets: 0 };

  constructor(protected readonly translated: RewrittenStream) {}

  /** R of RFC 6679 §8.2 over the stream's life: packets sent per packet received. */
  get ratio(): number {
    const { map } = this.translated;
    const latest = map.origin(map.last & 0xffff);
    return latest && map.start ? ratioBetween(before(map.start), latest) || 1 : 1;
  }

  /** An SR's counts as the leg should see them: those of what it was sent. */
  senderCounts({ packets, octets }: Counts): Counts {
    const { sendStream, map } = this.translated;
    const { headStart } = this;
    if (map.untouched) {
      headStart.packets = Math.max(0, packets - sendStream.packets);
      headStart.octets = Math.max(0, octets - sendStream.octets);
      return { packets, octets };
    }
    return {
      packets: (headStart.packets + sendStream.packets) >>> 0,
      octets: (headStart.octets + sendStream.octets) >>> 0,
    };
  }

  block(reporter: Member, block: ReportBlock): ReportBlock | undefined {
    const { map } = this.translated;
    const reached = map.origin(block.highestSequence & 0xffff);
    const receiver = this.receiver(reporter);
    if (map.identity) {
      if (!reached) return block;
      receiver.loss = { reached, lost: block.lost, scaled: block.lost };
      // A late joiner has counted fewer wraps than Weir. Weir's count is used, as it must be once packets are
      // renumbered.
      return { ...block, highestSequence: reached.last >>> 0 };
    }
    const previous = receiver.loss ?? (map.start && { reached: before(map.start), lost: 0, scaled: 0 });
    if (!reached || !previous || reached.output < previous.reached.output) return this.outOfRange();
    const ratio = ratioBetween(previous.reached, reached) || this.ratio;
    const scaled = block.lost === 0 ? 0 : previous.scaled + (block.lost - previous.lost) / ratio;
    receiver.loss = { reached, lost: block.lost, scaled };
    return { ...block, highestSequence: reached.last >>> 0, lost: roundKeepingSign(scaled, block.lost) };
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
    const { map, section } = this.translated;
    if (!this.translated.carriesEcn) return undefined;
    if (highestSequence === undefined) return this.outOfRange();
    const receiver = this.receiver(reporter);
    receiver.scaler ??= new EcnScaler((sequence) => map.origin(sequence));
    // Reports are scaled even while nothing is renumbered, so that the totals are right if that changes.
    const scaled = receiver.scaler.scale(highestSequence, counters);
    const reached = map.identity ? map.origin(highestSequence & 0xffff) : undefined;
    const report = reached ? { highestSequence: reached.last >>> 0, counters } : scaled;
    if (typeof report === 'string') return this.outOfRange();
    section.session.meter.count(ECN_REPORTS, map.identity ? 'forwarded' : 'scaled');
    return {
      highestSequence: report.highestSequence,
      counters: splice(receiver, 'receiver', report.counters),
    };
  }

  /**
   * For a leg that is sent no marks, returns those that Weir saw up to the end of the leg's report. An RR
   * without an ECN report would make the sender give up ECN (RFC 6679 §7.2.1).
   */
  substituteEcn(reporter: Member, block: ReportBlock): EcnCounters | undefined {
    const { stream, section } = this.translated;
    if (this.translated.carriesEcn || !stream.session.description.ecn?.receive) return undefined;
    const { reception } = stream;
    section.session.meter.count(ECN_REPORTS, 'substituted');
    const counters = reception.ecnCounters(extendSequence(block.highestSequence, reception.highest));
    return splice(this.receiver(reporter), 'weir', counters);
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

  private receiver(reporter: Member): Receiver {
    this.receivers ??= new WeakMap();
    const receiver = this.receivers.get(reporter) ?? {};
    this.receivers.set(reporter, receiver);
    return receiver;
  }

  private outOfRange(): undefined {
    this.translated.section.session.drops.count(DROP['feedback-out-of-range']);
    return undefined;
  }
}

/** Keeps one reporter's counters from running backwards when Weir's take their place, or give it back. */
function splice(receiver: Receiver, from: 'receiver' | 'weir', counters: EcnCounters): EcnCounters {
  const { ecn } = receiver;
  const offset = !ecn ? NO_COUNTS : ecn.from === from ? ecn.offset : countsSince(counters, ecn.last);
  const last = wrapCounts(countsSince(counters, offset));
  receiver.ecn = { from, last, offset };
  return last;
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
