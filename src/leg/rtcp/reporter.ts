import type { Timer } from '../../base/timeline.ts';
import { compactNtp, fromCompactDelay, type NtpTime, toCompactDelay, toNtp } from '../../wire/ntp.ts';
import type { ExtendedSequence, Ssrc } from '../../wire/numbers.ts';
import type {
  EcnFeedback,
  ReferenceDelayBlock,
  ReportBlock,
  RtcpPacket,
  RunLengthBlock,
  XrBlock,
} from '../../wire/rtcp/packets.ts';
import type { XrToken } from '../description.ts';
import { wrapCounts } from '../ecn/counters.ts';
import type { Member, ReceiveStream } from '../receive/receive-stream.ts';
import type { SessionState } from '../state.ts';
import { afterDelay } from './delay.ts';
import { DISCARD_REPORT_BYTES, discardBlocks } from './discard-report.ts';
import type { LocalSource } from './scheduler.ts';

/** A loss report covers at most this many packets, which bounds its size. */
const MAX_RLE_PACKETS = 900;
const MAX_RLE_BYTES = 12 + (2 * MAX_RLE_PACKETS) / 15 + 4;
const MAX_REFERENCE_ECHOES = 8;
/** The RR and XR headers, a reference time, and the headers of a summary and of the echoes. */
const FIXED_BYTES = 8 + 8 + 12 + 4 + 4 + 12 * MAX_REFERENCE_ECHOES;
/** ECN feedback waits this long, so that marks that arrive together are reported together. */
const ECN_FEEDBACK_DELAY_MS = 5;

/** FEC takes its bits from every receiver's quality, so one bad path may ask for only so much. */
const MAX_PROTECTED_LOSS = 0.15;

/**
 * The keep-alive interval of RFC 6263 §7. Randomised to 1.5 times this, it is still within a member's
 * timeout.
 */
const KEEP_ALIVE_MS = 15_000;

interface ReportedSession extends SessionState {
  readonly onlyWatches: boolean;
  streams(): Iterable<ReceiveStream>;
}

/** A stream's statistics at its last report block. */
interface Reported {
  expected: number;
  received: number;
  highest: ExtendedSequence;
  turn: number;
  at: number;
}

/** Builds the receiver reports, XR and ECN feedback that Weir sends under its own SSRC in one session. */
export class Reporter implements LocalSource {
  readonly lastRtpAt = Number.NEGATIVE_INFINITY;
  private readonly reported = new WeakMap<ReceiveStream, Reported>();
  private readonly settled = new WeakMap<ReceiveStream, ExtendedSequence>();
  private turn = 0;
  private readonly referenceTimes = new Map<Ssrc, { lastRr: number; arrival: number }>();
  private readonly owedEcn = new Set<ReceiveStream>();
  private readonly ecnTimer: Timer;
  /** Whether a report is waiting for its counts to be stored. */
  private postponing = false;
  private closed = false;

  constructor(
    private readonly session: ReportedSession,
    readonly ssrc: Ssrc,
  ) {
    this.ecnTimer = session.timeline.timer(() => this.sendEcnFeedback());
  }

  /** Reports to an endpoint that sends no media are empty, and are sent only as a keep-alive. */
  get idleInterval(): number {
    return this.session.onlyWatches && !this.reports('rcvr-rtt') ? KEEP_ALIVE_MS : 0;
  }

  reportSize(): number {
    return this.session.description.rtcp.extendedReports.length > 0
      ? 28 + this.due().length * (this.bytesPerStream - this.lossReports * (MAX_RLE_BYTES - 16))
      : 8 + this.due().length * this.bytesPerStream;
  }

  report(budget: number): RtcpPacket[] {
    const { ssrc } = this;
    if (this.postponing && !this.closed) return [];
    // Streams that do not fit go first next time (RFC 3550 §6.4).
    const room = Math.max(1, Math.floor((budget - FIXED_BYTES) / this.bytesPerStream));
    const streams = this.due().slice(0, Math.min(room, 31));
    const extended = this.extendedBlocks(streams);
    const report: RtcpPacket = { type: 'rr', ssrc, blocks: streams.map((stream) => this.block(stream)) };
    const packets: RtcpPacket[] =
      extended.length > 0 ? [report, { type: 'xr', ssrc, blocks: extended }] : [report];
    const feedback = this.session.description.ecn?.receive
      ? streams.map((each) => this.ecnFeedback(each))
      : [];
    if (!this.closed && streams.length > 0 && this.session.continuity.writes.isBehind) {
      this.postpone(packets, feedback);
      return [];
    }
    this.session.scheduler.updateEcnFeedback(feedback);
    return packets;
  }

  /**
   * Schedules ECN feedback. Without `nack ecn`, the marks wait for the summary in the next regular report
   * (RFC 6679 §6.2).
   */
  reportEcnSoon(stream: ReceiveStream): void {
    if (!stream.format.feedback.includes('nack ecn')) return;
    this.owedEcn.add(stream);
    if (!this.ecnTimer.armed) this.ecnTimer.after(ECN_FEEDBACK_DELAY_MS);
  }

  noteReferenceTime(member: Member, ntp: NtpTime, arrival: number): void {
    if (!this.reports('rcvr-rtt') || this.referenceTimes.size >= MAX_REFERENCE_ECHOES) return;
    this.referenceTimes.set(member.ssrc, { lastRr: compactNtp(ntp), arrival });
  }

  /** Measures the round trip from the answer to Weir's reference time (RFC 3611 §4.5). */
  noteReferenceDelay({ entries }: ReferenceDelayBlock, arrival: number): void {
    for (const { receiver, lastRr, delaySinceLastRr } of entries) {
      if (receiver !== this.ssrc || lastRr === 0) continue;
      this.session.noteRoundTrip(
        fromCompactDelay((compactNtp(toNtp(arrival)) - lastRr - delaySinceLastRr) | 0),
      );
    }
  }

  close(): void {
    this.closed = true;
    this.ecnTimer.cancel();
  }

  /** Sends a report once its counts are stored, with its times brought up to date. */
  private postpone(packets: RtcpPacket[], feedback: EcnFeedback[]): void {
    const { continuity, scheduler, timeline } = this.session;
    const builtAt = timeline.now;
    this.postponing = true;
    continuity.writes.whenStored(() => {
      this.postponing = false;
      for (const packet of packets) {
        for (const block of packet.type === 'xr' ? packet.blocks : [])
          if (block.type === 'rrtr') block.ntp = toNtp(timeline.now);
      }
      scheduler.updateEcnFeedback(feedback);
      scheduler.sendPostponed(
        packets.map((packet) => afterDelay(packet, timeline.now - builtAt)),
        this,
      );
    });
  }

  private reports(token: XrToken): boolean {
    return this.session.description.rtcp.extendedReports.includes(token);
  }

  private get lossReports(): number {
    return Number(this.reports('pkt-loss-rle')) + Number(this.reports('post-repair-loss-rle'));
  }

  private get bytesPerStream(): number {
    const ecn = this.session.description.ecn?.receive ? 20 : 0;
    const discards = this.reports('pkt-discard-count') ? DISCARD_REPORT_BYTES : 0;
    return 24 + ecn + discards + this.lossReports * MAX_RLE_BYTES;
  }

  /** The streams heard since they were last reported on, longest waiting first. */
  private due(): ReceiveStream[] {
    const turnOf = (stream: ReceiveStream): number => this.reported.get(stream)?.turn ?? 0;
    return [...this.session.streams()]
      .filter((stream) => stream.reception.received > (this.reported.get(stream)?.received ?? 0))
      .sort((a, b) => turnOf(a) - turnOf(b));
  }

  private block(stream: ReceiveStream): ReportBlock {
    const { expected, received, highest } = stream.reception;
    const before = this.reported.get(stream);
    const { senderReport } = stream.member;
    stream.noteTotals();
    this.reported.set(stream, {
      expected,
      received,
      highest,
      turn: ++this.turn,
      at: this.session.timeline.now,
    });
    const report = stream.reception.report(stream.format.clockRate, before);
    return {
      media: stream.ssrc,
      ...report,
      fractionLost: Math.max(report.fractionLost, Math.floor(256 * lossToProtect(stream))),
      lastSr: senderReport ? compactNtp(senderReport.info.ntp) : 0,
      delaySinceLastSr: senderReport ? toCompactDelay(this.session.timeline.now - senderReport.arrival) : 0,
    };
  }

  private extendedBlocks(streams: ReceiveStream[]): XrBlock[] {
    const { now } = this.session.timeline;
    const blocks: XrBlock[] = [];
    // Run-length blocks come first, because tshark misreads a datagram that ends with one.
    if (this.reports('pkt-loss-rle')) blocks.push(...streams.map((stream) => this.lossBlock(stream)));
    if (this.reports('post-repair-loss-rle'))
      blocks.push(...streams.flatMap((stream) => this.postRepairBlock(stream)));
    if (this.reports('pkt-discard-count'))
      blocks.push(...streams.flatMap((stream) => discardBlocks(stream, this.reported.get(stream))));
    if (this.reports('rcvr-rtt')) blocks.push({ type: 'rrtr', ntp: toNtp(now) });
    if (this.referenceTimes.size > 0) {
      const entries = [...this.referenceTimes].map(([receiver, { lastRr, arrival }]) => ({
        receiver,
        lastRr,
        delaySinceLastRr: toCompactDelay(now - arrival),
      }));
      blocks.push({ type: 'dlrr', entries });
      this.referenceTimes.clear();
    }
    if (this.session.description.ecn?.receive) {
      const entries = streams.map(({ ssrc, reception }) => ({
        media: ssrc,
        counters: wrapCounts(reception.ecnCounters()),
      }));
      blocks.push({ type: 'ecn-summary', entries });
    }
    return blocks;
  }

  private lossBlock(stream: ReceiveStream): XrBlock {
    const { reception, recovery } = stream;
    const begin = (this.reported.get(stream)?.highest ?? Number.NEGATIVE_INFINITY) + 1;
    const unaided = (sequence: number): boolean =>
      reception.has(sequence) && !recovery?.wasRepaired(sequence);
    return runLengths('loss-rle', stream, begin, reception.highest + 1, unaided);
  }

  /**
   * Builds a post-repair loss block if Weir repairs the stream. It covers only packets that Weir no longer
   * waits for (RFC 5725 §3).
   */
  private postRepairBlock(stream: ReceiveStream): XrBlock[] {
    const { reception, recovery } = stream;
    if (!recovery) return [];
    const begin = this.settled.get(stream) ?? Number.NEGATIVE_INFINITY;
    const end = recovery.settledUpTo;
    const had = (sequence: number): boolean => reception.has(sequence) || recovery.wasRepaired(sequence);
    const block = runLengths('post-repair-loss-rle', stream, begin, end, had);
    this.settled.set(stream, end);
    return block.bits.length > 0 ? [block] : [];
  }

  private ecnFeedback({ ssrc: media, reception }: ReceiveStream): EcnFeedback {
    const counters = wrapCounts(reception.ecnCounters());
    return { type: 'ecn', ssrc: this.ssrc, media, highestSequence: reception.highest >>> 0, counters };
  }

  private sendEcnFeedback(): void {
    const packets = [...this.owedEcn].map((stream) => this.ecnFeedback(stream));
    for (const stream of this.owedEcn) stream.noteTotals();
    this.owedEcn.clear();
    this.session.continuity.writes.whenStored(() => this.session.scheduler.feedback(packets, this));
  }
}

/**
 * An Opus sender adds in-band FEC by the fraction lost that it is told (RFC 7587 §3.3), so it is told of its
 * receivers' loss too. The cumulative count, from which browsers estimate bandwidth, stays Weir's own.
 */
function lossToProtect({ format, sink, tap }: ReceiveStream): number {
  if (format.codec !== 'opus') return 0;
  return Math.min(MAX_PROTECTED_LOSS, Math.max(sink?.receiverLoss ?? 0, tap?.receiverLoss ?? 0));
}

/** Builds a run-length block for as many of the packets from `from` to `end` as are remembered. */
function runLengths(
  type: RunLengthBlock['type'],
  { ssrc: media, reception }: ReceiveStream,
  from: ExtendedSequence,
  end: ExtendedSequence,
  received: (sequence: ExtendedSequence) => boolean,
): RunLengthBlock {
  const begin = Math.min(end, Math.max(from, reception.first, reception.highest + 1 - MAX_RLE_PACKETS));
  const bits = Array.from({ length: end - begin }, (_, index) => received(begin + index));
  return { type, media, thinning: 0, beginSequence: begin & 0xffff, endSequence: end & 0xffff, bits };
}
