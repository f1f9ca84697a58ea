import type { SessionState } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type {
  EcnCounters,
  OpaqueBlock,
  ReferenceDelayBlock,
  ReportBlock,
  XrBlock,
} from '../../wire/rtcp/packets.ts';
import type { Echo, EchoLog } from './echo-log.ts';
import type { MemberReport } from './member-report.ts';
import { DROP } from './metrics.ts';
import type { Alias, View } from './view.ts';

/** XR blocks that name a stream in their first word and hold no sequence numbers (the IANA registry). */
const ABOUT_A_STREAM = new Set([7, 15, 16, 17, 18, 19, 20, 21, 23, 26, 27, 28, 29, 30, 31, 34, 35]);
/** Those that name a stream and a range of its packets, which holds only where the numbering is untouched. */
const ABOUT_A_RANGE = new Set([3, 6, 22, 25, 32, 33]);

/** What one member reports about one session's streams, in that session's numbers. */
export class ReportBlocks {
  readonly blocks: ReportBlock[] = [];
  extended: XrBlock[] = [];
}

/** Translates each report about a stream, and files it under the session that sends the stream. */
export function sortIntoParcels(from: View, bulletin: MemberReport): ReadonlyMap<SessionState, ReportBlocks> {
  const sorter = new Sorter(from, bulletin);
  for (const block of bulletin.blocks) sorter.addBlock(block);
  if (bulletin.extended.length === 0) return sorter.parcels;
  for (const block of bulletin.extended) sorter.addExtended(block);
  // A discard count means nothing without its measurement block, which may have been refused (RFC 7002 §3).
  for (const parcel of sorter.parcels.values()) {
    const measured = parcel.extended.flatMap((block) => (block.type === 'measurement' ? [block.media] : []));
    parcel.extended = parcel.extended.filter(
      (block) => block.type !== 'discard-count' || measured.includes(block.media),
    );
  }
  return sorter.parcels;
}

/**
 * Whether a block repeats the last one because Weir is withholding the stream. To a sender that goes on
 * sending, such blocks look like a dead path, and trip its media timeout circuit breaker (RFC 8083 §4.2).
 */
function isFrozen(alias: Alias, { highestSequence }: ReportBlock): boolean {
  const { lane, member } = alias;
  const repeats = highestSequence === alias.highestReported;
  alias.highestReported = highestSequence;
  if (!member.stream) return false;
  if (!lane) return true;
  if (!repeats) return false;
  // The receiver has all that it was sent before the pause, and nothing from after it.
  const next = lane.map.origin((highestSequence + 1) & 0xffff);
  if (!next) return lane.map.interrupted;
  return next.withheld > (lane.map.origin(highestSequence & 0xffff)?.withheld ?? next.withheld);
}

class Sorter {
  readonly parcels = new Map<SessionState, ReportBlocks>();
  /** The streams whose report block was left out, and whose ECN summary must be left out with it. */
  private readonly frozen = new Set<Alias>();

  constructor(
    private readonly from: View,
    private readonly bulletin: MemberReport,
  ) {}

  addBlock(block: ReportBlock): void {
    const alias = this.subject(block.media);
    const translated = alias?.lane ? alias.lane.backtrack.block(this.bulletin.member, block) : block;
    if (!alias || !translated) return;
    const echo = this.restore(alias.senderReports, { stamp: block.lastSr, delay: block.delaySinceLastSr });
    if (isFrozen(alias, block)) {
      this.frozen.add(alias);
      return;
    }
    const media = alias.member.ssrc;
    const parcel = this.parcelFor(alias);
    parcel.blocks.push({ ...translated, media, lastSr: echo.stamp, delaySinceLastSr: echo.delay });
    this.addSummary(alias, alias.lane?.backtrack.substituteEcn(this.bulletin.member, translated));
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
      const translated = alias?.lane?.backtrack.extended(block);
      if (alias && translated)
        this.parcelFor(alias).extended.push({ ...translated, media: alias.member.ssrc });
    }
  }

  /** A summary takes its range from the report block beside it (RFC 6679 §8.2). */
  private addEcn(media: Ssrc, counters: EcnCounters): void {
    const alias = this.subject(media);
    const block = this.bulletin.blocks.find((candidate) => candidate.media === media);
    if (!alias?.lane || this.frozen.has(alias) || !this.from.session.description.ecn?.send) return;
    this.addSummary(
      alias,
      alias.lane.backtrack.ecn(this.bulletin.member, block?.highestSequence, counters)?.counters,
    );
  }

  private addSummary(alias: Alias, counters: EcnCounters | undefined): void {
    if (!counters || !alias.member.session.description.ecn?.receive) return;
    const { extended } = this.parcelFor(alias);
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
    this.parcelFor(alias).extended.push({ type: 'dlrr', entries: [entry] });
  }

  /** Anything that cannot be mapped is dropped, the ECN nonce of draft-ietf-avt-ecn-for-rtp §5.3 among it. */
  private addOpaque(block: OpaqueBlock): void {
    const alias = block.body.length >= 4 ? this.from.lookUp(block.body.readUInt32BE(0)) : undefined;
    const holds =
      ABOUT_A_STREAM.has(block.blockType) ||
      (ABOUT_A_RANGE.has(block.blockType) && alias?.lane?.map.identity);
    if (!alias || !holds || alias.lane?.transcoding) {
      this.from.session.drops.count(DROP['untranslatable-xr']);
      return;
    }
    const body = Buffer.from(block.body);
    body.writeUInt32BE(alias.member.ssrc, 0);
    this.parcelFor(alias).extended.push({ ...block, body });
  }

  /** Reports about Weir itself, or among the endpoint's own sources, are for nobody else. */
  private subject(ssrc: Ssrc): Alias | undefined {
    const { session } = this.from;
    const alias = this.from.lookUp(ssrc);
    if (!alias && ssrc !== session.ssrc && !session.members.get(ssrc)) {
      session.drops.count(DROP['feedback-unknown-ssrc']);
    }
    return alias;
  }

  private restore(log: EchoLog, echo: Echo): Echo {
    const { session } = this.from;
    const restored = log.restore(echo, this.bulletin.arrival);
    if (restored.roundTrip !== undefined) session.noteRoundTrip(restored.roundTrip);
    return restored;
  }

  private parcelFor({ member }: Alias): ReportBlocks {
    const parcel = this.parcels.get(member.session) ?? new ReportBlocks();
    this.parcels.set(member.session, parcel);
    return parcel;
  }
}
