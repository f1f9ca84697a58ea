import { countsSince, NO_COUNTS, wrapCounts } from '../../leg/ecn/counters.ts';
import { type EcnReport, EcnScaler } from '../../leg/ecn/scaler.ts';
import type { Member } from '../../leg/receive/receive-stream.ts';
import type { Origin } from '../../leg/send/sequence-map.ts';
import { extendSequence, type Sequence } from '../../wire/numbers.ts';
import type {
  DiscardCountBlock,
  EcnCounters,
  MeasurementBlock,
  ReportBlock,
  RunLengthBlock,
} from '../../wire/rtcp/packets.ts';
import { DROP, ECN_REPORTS } from './metrics.ts';
import { translateRunLengths } from './run-lengths.ts';
import type { TranslatedStream } from './translated-stream.ts';

/** Discard counts from here up are not counts (RFC 7002 §3.2). */
const NO_COUNT = 0xffff_fffe;

export interface Counts {
  packets: number;
  octets: number;
}

/** What is kept about one receiver, whose cumulative counts are scaled an interval at a time. */
interface Receiver {
  /** Its last report block: how far it reached, the loss it gave, and that loss in original packets. */
  loss?: { reached: Origin; lost: number; scaled: number };
  scaler?: EcnScaler;
  /** The ECN counters last passed on, whose they were, and what is subtracted from that party's. */
  ecn?: { from: 'receiver' | 'weir'; last: EcnCounters; offset: EcnCounters };
}

/**
 * Rewrites what is said about a lane's packets to fit the other side's numbering (RFC 3550 §7.2).
 * While the lane has changed no number, everything passes as it is.
 */
export class ReportRewriter {
  private receivers: WeakMap<Member, Receiver> | undefined;
  /** What the sender had counted beyond this lane when its own counts were last passed on. */
  private readonly headStart: Counts = { packets: 0, octets: 0 };

  constructor(protected readonly lane: TranslatedStream) {}

  /** R over the lane's life: packets out per packet in. */
  get ratio(): number {
    const { map } = this.lane;
    const latest = map.origin(map.last & 0xffff);
    return latest && map.start ? ratioBetween(before(map.start), latest) || 1 : 1;
  }

  /** An SR's counts as the leg should see them: those of what it was sent. */
  senderCounts({ packets, octets }: Counts): Counts {
    const { sendStream, map } = this.lane;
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
    const { map } = this.lane;
    const reached = map.origin(block.highestSequence & 0xffff);
    const receiver = this.receiver(reporter);
    if (map.identity) {
      if (!reached) return block;
      receiver.loss = { reached, lost: block.lost, scaled: block.lost };
      // A late joiner has counted fewer wraps than Weir, whose count takes over if the lane is renumbered.
      return { ...block, highestSequence: reached.last >>> 0 };
    }
    const previous = receiver.loss ?? (map.start && { reached: before(map.start), lost: 0, scaled: 0 });
    if (!reached || !previous || reached.output < previous.reached.output) return this.outOfRange();
    const ratio = ratioBetween(previous.reached, reached) || this.ratio;
    const scaled = block.lost === 0 ? 0 : previous.scaled + (block.lost - previous.lost) / ratio;
    receiver.loss = { reached, lost: block.lost, scaled };
    return { ...block, highestSequence: reached.last >>> 0, lost: roundKeepingSign(scaled, block.lost) };
  }

  /** The original packets behind those that a NACK names. */
  sequences(sequences: Sequence[]): Sequence[] {
    const { map } = this.lane;
    if (map.identity) return sequences;
    const origins = sequences.flatMap((sequence) => map.origin(sequence) ?? []);
    if (origins.length < sequences.length) this.outOfRange();
    const originals = origins.flatMap(({ first, last }) =>
      Array.from({ length: last - first + 1 }, (_, index) => (first + index) & 0xffff),
    );
    return [...new Set(originals)];
  }

  /** RFC 6679 §8.2. Undefined for a report that is refused, or about packets whose marks Weir removed. */
  ecn(reporter: Member, highestSequence: number | undefined, counters: EcnCounters): EcnReport | undefined {
    const { map, section } = this.lane;
    if (!this.lane.carriesEcn) return undefined;
    if (highestSequence === undefined) return this.outOfRange();
    const receiver = this.receiver(reporter);
    receiver.scaler ??= new EcnScaler((sequence) => map.origin(sequence));
    // Even an untouched lane's reports are followed, so that the totals are right if it is touched later.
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
   * For a leg that gets no marks, the ones that Weir saw up to the end of its translated report.
   * An RR with no ECN report beside it would make the sender give ECN up (RFC 6679 §7.2.1).
   */
  substituteEcn(reporter: Member, block: ReportBlock): EcnCounters | undefined {
    const { stream, section } = this.lane;
    if (this.lane.carriesEcn || !stream.session.description.ecn?.receive) return undefined;
    const { reception } = stream;
    section.session.meter.count(ECN_REPORTS, 'substituted');
    const counters = reception.ecnCounters(extendSequence(block.highestSequence, reception.highest));
    return splice(this.receiver(reporter), 'weir', counters);
  }

  extended(block: RunLengthBlock | MeasurementBlock | DiscardCountBlock): typeof block | undefined {
    const { map } = this.lane;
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
    this.lane.section.session.drops.count(DROP['feedback-out-of-range']);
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

/** The place just before a lane's first packet. */
function before({ output, first }: Origin): Origin {
  return { output: output - 1, first: first - 1, last: first - 1, withheld: 0 };
}

/** R between two places, not counting what was withheld; 0 if no packet lies between them. */
function ratioBetween(from: Origin, to: Origin): number {
  const inputs = to.last - to.withheld - (from.last - from.withheld);
  return inputs > 0 ? (to.output - from.output) / inputs : 0;
}

/** A count that was not zero does not become zero. */
function roundKeepingSign(scaled: number, reported: number): number {
  return Math.round(scaled) || Math.sign(reported);
}
