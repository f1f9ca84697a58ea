import type { XrToken } from '../../leg/description.ts';
import { isAuxiliary } from '../../leg/formats.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { Member } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { SessionState } from '../../leg/state.ts';
import { compactNtp } from '../../wire/ntp.ts';
import type { RtcpPacket, SenderInfo, XrBlock } from '../../wire/rtcp/packets.ts';
import type { ModeContext } from '../mode.ts';
import { subscribes } from '../subscription.ts';
import { delayed } from './echo-log.ts';
import { type MemberReport, readBulletins } from './member-report.ts';
import { ReportBlocks, sortIntoParcels } from './report-blocks.ts';
import type { Alias, View } from './view.ts';

/**
 * Legs that only watch do not hear of each other, as that traffic is quadratic and of no use to them.
 * In a room with more sessions than this, nor do those that could send and do not.
 */
const SMALL_ROOM = 64;

const XR_TOKENS: Partial<Record<XrBlock['type'], XrToken>> = {
  'loss-rle': 'pkt-loss-rle',
  'duplicate-rle': 'pkt-dup-rle',
  'post-repair-loss-rle': 'post-repair-loss-rle',
  'discard-count': 'pkt-discard-count',
  rrtr: 'rcvr-rtt',
  dlrr: 'rcvr-rtt',
};

/**
 * Forwards SR, RR, SDES, XR and APP (RFC 3550 §7.2). Every leg hears of every member, so that all
 * count the session's size; what a member says about a stream goes only to that stream's sender.
 */
export class ReportRelay {
  constructor(
    private readonly room: ModeContext,
    private readonly views: ReadonlyMap<SessionState, View>,
  ) {}

  relay(from: View, packets: readonly RtcpPacket[], arrival: number): void {
    for (const bulletin of readBulletins(from, packets, arrival)) {
      const parcels = sortIntoParcels(from, bulletin);
      for (const view of this.views.values()) {
        const hears = this.hears(view, bulletin.member);
        const parcel = parcels.get(view.session);
        const alias = hears || parcel ? view.alias(bulletin.member) : undefined;
        if (alias) this.hold(from.session, alias, bulletin, parcel ?? new ReportBlocks(), hears);
      }
    }
  }

  /** Whether the member belongs in the session as a matter of course. */
  private hears(view: View, member: Member): boolean {
    const { session } = view;
    if (!member.hasSent && member.session.onlyWatches && session.onlyWatches) return false;
    if (!session.rtpTransport.ready || !subscribes(session.leg, member.session.leg)) return false;
    if (member.stream) return view.find(member)?.lane !== undefined;
    if (!member.hasSent && this.views.size > SMALL_ROOM && session.streams().next().done) return false;
    const theirs = this.views.get(member.session)?.session.sections ?? [];
    return session.sections.some(({ kind }) => theirs.some((other) => other.kind === kind));
  }

  private hold(
    from: RtpSession,
    alias: Alias,
    bulletin: MemberReport,
    parcel: ReportBlocks,
    hears: boolean,
  ): void {
    const { view, ssrc, lane } = alias;
    const { session } = view;
    const { arrival } = bulletin;
    const info = hears ? bulletin.info : undefined;
    const withheld = info !== undefined && !knowsTimestamps(alias, from);
    if (info) alias.missedReport = withheld;
    const sent: SenderInfo | undefined =
      !info || withheld
        ? undefined
        : {
            ...info,
            ...lane?.backtrack.senderCounts(info),
            timestamp: lane?.timestampOf(info.timestamp) ?? info.timestamp,
          };
    const contributors = hears
      ? bulletin.contributors.flatMap((member) => view.alias(member)?.chunk ?? [])
      : [];
    const sdes: RtcpPacket = { type: 'sdes', chunks: [alias.chunk, ...contributors] };
    const extended = [...(hears ? bulletin.referenceTimes : []), ...parcel.extended].filter((block) =>
      takes(session, block),
    );
    // Beside a report on nothing, a missing summary would say that the receiver has no ECN (RFC 6679 §5.2).
    if (session.description.ecn?.receive && parcel.blocks.length === 0 && !extended.some(isSummary))
      extended.push({ type: 'ecn-summary', entries: [] });
    const others = hears ? bulletin.others.map((packet) => relabel(packet, from, alias)) : [];

    const release = (): RtcpPacket[] => {
      const sentAt = session.timeline.now;
      const held = sentAt - arrival;
      const blocks = parcel.blocks.map((block) => ({
        ...block,
        delaySinceLastSr: delayed({ stamp: block.lastSr, delay: block.delaySinceLastSr }, held),
      }));
      if (sent) {
        const stamp = compactNtp(sent.ntp);
        alias.senderReports.note({ stamp, sentAt, original: stamp, arrival });
      }
      const xr = extended.map((block) => releaseExtended(block, alias, arrival, sentAt));
      return [
        sent ? { ...sent, type: 'sr', ssrc, blocks } : { type: 'rr', ssrc, blocks },
        sdes,
        ...(xr.length > 0 ? [{ type: 'xr', ssrc, blocks: xr } as const] : []),
        ...others,
      ];
    };
    session.aggregator.hold({ ssrc, release }, this.room.settings.rtcpHold, arrival);
  }
}

const isSummary = ({ type }: XrBlock): boolean => type === 'ecn-summary';

/** Transcoded audio has timestamps of its own, which are not known until it has begun (RFC 3550 §7.2). */
function knowsTimestamps({ lane, view }: Alias, source: RtpSession): boolean {
  if (lane) return !lane.transcoding || lane.sendStream.packets > 0;
  const passes = (from: MediaSection, to: MediaSection): boolean => {
    const { formats } = to.mappingFrom(from);
    return from.description.formats.every((format) => isAuxiliary(format) || formats[format.payloadType]);
  };
  const audio = ({ sections }: RtpSession): MediaSection[] => sections.filter(({ kind }) => kind === 'audio');
  return audio(source).every((from) => audio(view.session).every((to) => passes(from, to)));
}

/** An endpoint that lists the blocks it wants gets no others; one that lists none gets all (RFC 3611 §5). */
function takes({ description }: RtpSession, block: XrBlock): boolean {
  const wanted = description.rtcp.extendedReports.filter((token) => token !== 'ecn-sum');
  const token = XR_TOKENS[block.type];
  return !token || wanted.length === 0 || wanted.some((each) => each === token);
}

function releaseExtended(block: XrBlock, alias: Alias, arrival: number, sentAt: number): XrBlock {
  if (block.type === 'rrtr') {
    const stamp = compactNtp(block.ntp);
    alias.referenceTimes.note({ stamp, sentAt, original: stamp, arrival });
  }
  if (block.type !== 'dlrr') return block;
  const entries = block.entries.map((entry) => ({
    ...entry,
    delaySinceLastRr: delayed({ stamp: entry.lastRr, delay: entry.delaySinceLastRr }, sentAt - arrival),
  }));
  return { ...block, entries };
}

/** The RTCP packet type that lists a reporting group's reporters (RFC 8861 §3.2.2). */
const RGRS = 212;

/** An unknown packet is taken to begin with its sender's SSRC, as every one yet defined does. */
function relabel(packet: MemberReport['others'][number], from: RtpSession, alias: Alias): RtcpPacket {
  if (packet.type === 'app') return { ...packet, ssrc: alias.ssrc };
  const body = Buffer.from(packet.body);
  const end = Math.min(body.length, packet.packetType === RGRS ? body.length : 4);
  for (let at = 0; at + 4 <= end; at += 4) {
    const member = from.members.get(body.readUInt32BE(at));
    const ssrc = member && alias.view.ssrcOf(member);
    if (ssrc !== undefined) body.writeUInt32BE(ssrc, at);
  }
  return { ...packet, body };
}
