import type { Timeline } from '../../base/timeline.ts';
import type { Sequence, Ssrc } from '../../wire/numbers.ts';
import { type CcfbMessage, isReceived } from '../../wire/rtcp/ccfb.ts';
import type { EcnCounters, Report, RtcpPacket } from '../../wire/rtcp/packets.ts';
import { type Evidence, MarkLedger, noEvidence } from './ledger.ts';

export type EcnFailure = 'bleached' | 'black-hole' | 'no-feedback';
export type Verdict = 'working' | EcnFailure;

/** A verdict needs at least this many marked packets (RFC 6679 §7.2.1). */
const ENOUGH = 4;
/**
 * The path is judged over `WINDOW` marked packets at a time. It fails if more than these shares of them lose
 * their mark, or are lost.
 */
const WINDOW = 32;
const MAX_BLEACHED = 0.1;
const MAX_LOST = 0.5;
/**
 * A report that arrives within this many ms of a packet's sending may have been written before the packet
 * arrived.
 */
const LONGEST_ROUND_TRIP = 1000;
/**
 * Only a regular report must have an ECN summary (RFC 6679 §7.2.1), and a minimal compound packet has none. So a
 * missing summary is ignored for this many ms after the last one, or after the first such packet.
 */
const SUMMARY_PATIENCE = 15_000;

const NOT_FEEDBACK = new Set<RtcpPacket['type']>(['sr', 'rr', 'sdes', 'xr']);

/** Judges from one session's RTCP whether marks survive the path to it (RFC 6679 §7.2.1, §7.4). */
export class EcnVerifier {
  /** How many marked packets were sent since a report last covered one, and when the first of them was. */
  private unanswered = 0;
  private unansweredSince = 0;
  private silentReports = 0;
  private coveredWithoutSummary = 0;
  private summaryDueAt = Number.NEGATIVE_INFINITY;
  private window = noEvidence();
  private readonly ledgers = new Map<number, MarkLedger>();

  constructor(private readonly timeline: Timeline) {}

  /** For how many ms marked packets have gone without a report, or 0 if they are too few to judge by. */
  get silence(): number {
    return this.unanswered >= ENOUGH ? this.timeline.now - this.unansweredSince : 0;
  }

  /**
   * Records an outgoing packet, and returns whether to mark it. A new packet is marked if `chosen`, and a
   * retransmission if its original was.
   */
  record(ssrc: Ssrc, sequence: Sequence, allowed: boolean, chosen: boolean): boolean {
    let ledger = this.ledgers.get(ssrc | 0);
    if (!ledger) {
      ledger = new MarkLedger(sequence);
      this.ledgers.set(ssrc | 0, ledger);
    }
    const marked = allowed && (ledger.wasMarked(sequence) ?? chosen);
    ledger.record(sequence, marked);
    if (marked && this.unanswered++ === 0) this.unansweredSince = this.timeline.now;
    return marked;
  }

  forget(ssrc: Ssrc): void {
    // No report will cover the SSRC's last packets, which must not look like a black hole.
    if (this.ledgers.delete(ssrc | 0)) this.unanswered = this.silentReports = 0;
  }

  /** Discards the evidence gathered so far. */
  reset(): void {
    this.window = noEvidence();
    this.unanswered = this.silentReports = this.coveredWithoutSummary = 0;
  }

  /**
   * Reads one compound packet, and returns a verdict if there is enough evidence. `interval` is the reporting
   * interval in ms.
   */
  read(packets: readonly RtcpPacket[], interval: number): Verdict | undefined {
    const reports = packets.filter((packet) => packet.type === 'sr' || packet.type === 'rr');
    const { now } = this.timeline;
    const hasBlocks = reports.some(({ blocks }) => blocks.length > 0);
    const hasFeedback = packets.some(({ type }) => !NOT_FEEDBACK.has(type));
    if (hasBlocks && hasFeedback && this.coveredWithoutSummary === 0)
      this.summaryDueAt = now + SUMMARY_PATIENCE;
    for (const { blocks } of reports) {
      for (const { media, highestSequence } of blocks) this.acknowledge(media, highestSequence);
    }
    for (const packet of packets) this.gather(packet, reports);

    if (this.coveredWithoutSummary >= ENOUGH && now > this.summaryDueAt) return 'no-feedback';

    // If the path drops every marked packet, reports stop advancing or omit the stream (RFC 6679 §7.2.3).
    const regular = hasBlocks || !hasFeedback;
    if (reports.length > 0 && regular && this.silence > LONGEST_ROUND_TRIP) {
      if (++this.silentReports >= 2 && this.silence > 1.25 * interval) return 'black-hole';
    }

    return this.judgeWindow();
  }

  /** The same, for an RFC 8888 message. */
  readCcfb(message: CcfbMessage): Verdict | undefined {
    for (let block = 0; block < message.blockCount; block++) {
      const media = message.ssrcs[block] as Ssrc;
      const ledger = this.ledgers.get(media);
      if (!ledger) continue;
      let last = (message.counts[block] as number) - 1;
      while (last >= 0 && !isReceived(message.entry(block, last))) last--;
      this.acknowledge(media, (message.begins[block] as Sequence) + last);
      ledger.compareEach(message, block, this.window);
      this.noteSummary();
    }
    return this.judgeWindow();
  }

  private judgeWindow(): Verdict | undefined {
    const verdict = judge(this.window);
    if (this.window.sentMarked >= WINDOW) this.window = noEvidence();
    return verdict;
  }

  private gather(packet: RtcpPacket, reports: Report[]): void {
    if (packet.type === 'ecn') {
      this.compare(packet.ssrc, packet.media, packet.highestSequence, packet.counters);
    } else if (packet.type === 'xr') {
      const blocks = reports.flatMap((report) => (report.ssrc === packet.ssrc ? report.blocks : []));
      const entries = packet.blocks.flatMap((block) => (block.type === 'ecn-summary' ? block.entries : []));
      for (const { media, counters } of entries) {
        const block = blocks.find((candidate) => candidate.media === media);
        if (block) this.compare(packet.ssrc, media, block.highestSequence, counters);
      }
    }
  }

  private compare(reporter: Ssrc, media: Ssrc, highest: number, counters: EcnCounters): void {
    this.acknowledge(media, highest);
    this.weigh(this.ledgers.get(media | 0)?.compare(reporter, highest, counters));
  }

  private acknowledge(media: Ssrc, highest: number): void {
    const covered = this.ledgers.get(media | 0)?.acknowledge(highest) ?? 0;
    if (covered > 0) this.unanswered = this.silentReports = 0;
    this.coveredWithoutSummary += covered;
  }

  private weigh(evidence: Evidence | undefined): void {
    if (!evidence) return;
    const { window } = this;
    window.sentMarked += evidence.sentMarked;
    window.sentPlain += evidence.sentPlain;
    window.gotMarked += evidence.gotMarked;
    window.gotPlain += evidence.gotPlain;
    this.noteSummary();
  }

  private noteSummary(): void {
    this.summaryDueAt = this.timeline.now + SUMMARY_PATIENCE;
    this.coveredWithoutSummary = 0;
  }
}

/** Detects cleared marks and dropped marked packets (RFC 6679 §7.4.2). */
function judge({ sentMarked, sentPlain, gotMarked, gotPlain }: Evidence): Verdict | undefined {
  const bleached = gotPlain - sentPlain;
  if (bleached >= Math.max(ENOUGH, MAX_BLEACHED * sentMarked)) return 'bleached';
  const none = sentMarked >= ENOUGH && gotMarked === 0;
  const few = sentMarked >= WINDOW && sentMarked - gotMarked > MAX_LOST * sentMarked;
  if (none || few) return bleached > 0 ? 'bleached' : 'black-hole';
  return gotMarked > 0 && sentMarked > 0 && bleached <= 0 ? 'working' : undefined;
}
