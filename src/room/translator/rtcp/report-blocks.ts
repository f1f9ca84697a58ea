import type { SessionState } from '../../../leg/state.ts';
import type { Ssrc } from '../../../wire/numbers.ts';
import type {
  EcnCounters,
  OpaqueBlock,
  ReferenceDelayBlock,
  ReportBlock,
  XrBlock,
} from '../../../wire/rtcp/packets.ts';
import { DROP } from '../metrics.ts';
import type { Alias, SsrcMap } from '../ssrc-map.ts';
import { translatedOf } from '../translated-stream.ts';
import type { Echo, EchoLog } from './echo-log.ts';
import type { MemberReport } from './member-report.ts';

/** XR blocks that name a stream in their first word and hold no sequence numbers (the IANA registry). */
const ABOUT_A_STREAM = new Set([7, 15, 16, 17, 18, 19, 20, 21, 23, 26, 27, 28, 29, 30, 31, 34, 35]);
/**
 * XR blocks that name a stream and a range of its packets. They can be forwarded only if the stream is not
 * renumbered.
 */
const ABOUT_A_RANGE = new Set([3, 6, 22, 25, 32, 33]);

/** What one member reports about one session's streams, in that session's numbers. */
export class ReportBlocks {
  readonly blocks: ReportBlock[] = [];
  extended: XrBlock[] = [];
}

/** Translates a member's reports about streams, and groups them by the session that sends each stream. */
export function groupBySender(from: SsrcMap, report: MemberReport): ReadonlyMap<SessionState, ReportBlocks> {
  const grouper = new BlockGrouper(from, report);
  for (const block of report.blocks) grouper.addBlock(block);
  if (report.extended.length === 0) return grouper.groups;
  for (const block of report.extended) grouper.addExtended(block);
  // A discard count means nothing without its measurement block, which may have been refused (RFC 7002 §3).
  for (const group of grouper.groups.values()) {
    const measured = group.extended.flatMap((block) => (block.type === 'measurement' ? [block.media] : []));
    group.extended = group.extended.filter(
      (block) => block.type !== 'discard-count' || measured.includes(block.media),
    );
  }
  return grouper.groups;
}

/**
 * Whether a block repeats the last one because Weir is withholding the stream. To a sender that goes on
 * sending, such blocks look like a dead path, and trip its media timeout circuit breaker (RFC 8083 §4.2).
 */
function isFrozen(alias: Alias, { highestSequence }: ReportBlock): boolean {
  const translated = translatedOf(alias);
  const repeats = highestSequence === alias.highestReported;
  alias.highestReported = highestSequence;
  if (!translated) return hasEverSent(alias);
  if (!repeats) return false;
  // The receiver has all that it was sent before the pause, and nothing from after it.
  const next = translated.map.origin((highestSequence + 1) & 0xffff);
  if (!next) return translated.map.interrupted;
  return next.withheld > (translated.map.origin(highestSequence & 0xffff)?.withheld ?? next.withheld);
}

/** A member that has timed out and returned is a new one, so its SSRC's history on each side is asked too. */
function hasEverSent({ member, ssrcMap, ssrc }: Alias): boolean {
  if (member.hasSent || member.session.continuity.receivedSsrcs.has(member.ssrc)) return true;
  return ssrcMap.session.continuity.sentSsrcs.get(ssrc)?.previous !== undefined;
}

class BlockGrouper {
  readonly groups = new Map<SessionState, ReportBlocks>();
  /** The streams whose report block was left out, and whose ECN summary must be left out with it. */
  private readonly frozen = new Set<Alias>();

  constructor(
    private readonly from: SsrcMap,
    private readonly report: MemberReport,
  ) {}

  addBlock(block: ReportBlock): void {
    const alias = this.subject(block.media);
    const rewriter = translatedOf(alias)?.rewriter;
    const rewritten = rewriter ? rewriter.block(this.report.member, block) : block;
    if (!alias || !rewritten) return;
    const echo = this.restore(alias.senderReports, { stamp: block.lastSr, delay: block.delaySinceLastSr });
    if (isFrozen(alias, block)) {
      this.frozen.add(alias);
      return;
    }
    const media = alias.member.ssrc;
    const group = this.groupFor(alias);
    group.blocks.push({ ...rewritten, media, lastSr: echo.stamp, delaySinceLastSr: echo.delay });
    this.addSummary(alias, rewriter?.substituteEcn(this.report.member, rewritten));
  }

  addExtended(block: MemberReport['extended'][number]): void {
    if (block.type === 'dlrr') {
      for (const entry of block.entries) this.addReferenceDelay(entry);
    } else if (block.type === 'ecn-summary') {
      for (const { media, counters } of block.entries) this.addEcn(media, counters);
    } else if (block.type === 'opaque') {
      this.addOpaque(block);
    } else {
      const alias = this.subject(block.media);
      const rewritten = translatedOf(alias)?.rewriter.extended(block);
      if (alias && rewritten) this.groupFor(alias).extended.push({ ...rewritten, media: alias.member.ssrc });
    }
  }

  /** A summary takes its range from the report block beside it (RFC 6679 §8.2). */
  private addEcn(media: Ssrc, counters: EcnCounters): void {
    const alias = this.subject(media);
    const block = this.report.blocks.find((candidate) => candidate.media === media);
    const rewriter = translatedOf(alias)?.rewriter;
    if (!alias || !rewriter || this.frozen.has(alias) || !this.from.session.description.ecn?.send) return;
    this.addSummary(alias, rewriter.ecn(this.report.member, block?.highestSequence, counters)?.counters);
  }

  private addSummary(alias: Alias, counters: EcnCounters | undefined): void {
    if (!counters || !alias.member.session.description.ecn?.receive) return;
    const { extended } = this.groupFor(alias);
    const entry = { media: alias.member.ssrc, counters };
    const summary = extended.find((block) => block.type === 'ecn-summary');
    if (summary) summary.entries.push(entry);
    else extended.push({ type: 'ecn-summary', entries: [entry] });
  }

  private addReferenceDelay({
    receiver,
    lastRr,
    delaySinceLastRr,
  }: ReferenceDelayBlock['entries'][number]): void {
    const alias = this.subject(receiver);
    if (!alias) return;
    const echo = this.restore(alias.referenceTimes, { stamp: lastRr, delay: delaySinceLastRr });
    const entry = { receiver: alias.member.ssrc, lastRr: echo.stamp, delaySinceLastRr: echo.delay };
    this.groupFor(alias).extended.push({ type: 'dlrr', entries: [entry] });
  }

  /**
   * Forwards an XR block that Weir does not parse, if mapping its SSRC is enough. Any other is dropped, such
   * as the ECN nonce of draft-ietf-avt-ecn-for-rtp §5.3.
   */
  private addOpaque(block: OpaqueBlock): void {
    const alias = block.body.length >= 4 ? this.from.lookUp(block.body.readUInt32BE(0)) : undefined;
    const translated = translatedOf(alias);
    const holds =
      ABOUT_A_STREAM.has(block.blockType) || (ABOUT_A_RANGE.has(block.blockType) && translated?.map.identity);
    if (!alias || !holds || translated?.transcoding) {
      this.from.session.drops.count(DROP['untranslatable-xr']);
      return;
    }
    const body = Buffer.from(block.body);
    body.writeUInt32BE(alias.member.ssrc, 0);
    this.groupFor(alias).extended.push({ ...block, body });
  }

  /**
   * Returns the alias that a report is about. There is none for Weir's own SSRC, the endpoint's own, or a
   * receiver that only a trunk knows.
   */
  private subject(ssrc: Ssrc): Alias | undefined {
    const { session } = this.from;
    const alias = this.from.lookUp(ssrc);
    if (!alias && !session.localSsrcs.has(ssrc) && !session.members.get(ssrc)) {
      session.drops.count(DROP['feedback-unknown-ssrc']);
    }
    return alias;
  }

  private restore(log: EchoLog, echo: Echo): Echo {
    const { session } = this.from;
    const restored = log.restore(echo, this.report.arrival);
    if (restored.roundTrip !== undefined) session.noteRoundTrip(restored.roundTrip);
    return restored;
  }

  private groupFor({ member }: Alias): ReportBlocks {
    const group = this.groups.get(member.session) ?? new ReportBlocks();
    this.groups.set(member.session, group);
    return group;
  }
}
