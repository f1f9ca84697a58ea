import type { SenderCounts } from '../../../leg/continuity/sent-history.ts';
import type { XrToken } from '../../../leg/description.ts';
import { isAuxiliary } from '../../../leg/formats.ts';
import type { MediaSection } from '../../../leg/media-section.ts';
import type { Member } from '../../../leg/receive/receive-stream.ts';
import { afterDelay } from '../../../leg/rtcp/delay.ts';
import type { RtpSession } from '../../../leg/rtp-session.ts';
import type { SessionState } from '../../../leg/state.ts';
import { compactNtp, type NtpTime } from '../../../wire/ntp.ts';
import type { RtcpPacket, SenderInfo, XrBlock } from '../../../wire/rtcp/packets.ts';
import type { ModeContext } from '../../mode.ts';
import { subscribes } from '../../subscription.ts';
import type { Alias, SsrcMap } from '../ssrc-map.ts';
import { translatedOf } from '../translated-stream.ts';
import type { EchoLog } from './echo-log.ts';
import { type MemberReport, readMemberReports } from './member-report.ts';
import { groupBySender, ReportBlocks } from './report-blocks.ts';

/**
 * Legs that only receive are not sent each other's reports, because that traffic grows with the square of
 * their number. In a room with more sessions than this, the same holds for legs that could send and do not.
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
 * Forwards SR, RR, SDES, XR and APP (RFC 3550 §7.2). Every leg is told of every member, so that all know the
 * session's size. A report about a stream goes only to that stream's sender.
 */
export class ReportRelay {
  constructor(
    private readonly room: ModeContext,
    private readonly ssrcMaps: ReadonlyMap<SessionState, SsrcMap>,
  ) {}

  /** Whether legs that could send, and do not, hear of each other. */
  get isSmallRoom(): boolean {
    return this.ssrcMaps.size <= SMALL_ROOM;
  }

  relay(from: SsrcMap, packets: readonly RtcpPacket[], arrival: number): void {
    for (const report of readMemberReports(from, packets, arrival)) {
      const groups = groupBySender(from, report);
      for (const ssrcMap of this.ssrcMaps.values()) {
        const hears = this.hears(ssrcMap, report.member);
        const group = groups.get(ssrcMap.session);
        const alias = hears || group ? ssrcMap.alias(report.member) : undefined;
        if (alias) this.hold(from.session, alias, report, group ?? new ReportBlocks(), hears);
      }
    }
  }

  /** Whether the session is told of the member even when the member reports nothing about its streams. */
  private hears(ssrcMap: SsrcMap, member: Member): boolean {
    const { session } = ssrcMap;
    if (!member.hasSent && member.session.onlyWatches && session.onlyWatches) return false;
    if (!session.rtpTransport.ready || !subscribes(session.leg, member.session.leg)) return false;
    // A sender's reports cross the trunk once, and the remote leg's own relay forwards them from there.
    if (member.hasSent && this.room.cascade.isRemote(session.leg)) return false;
    if (member.stream) return translatedOf(ssrcMap.find(member)) !== undefined;
    if (!member.hasSent && !this.isSmallRoom && session.streams().next().done) return false;
    const theirs = this.ssrcMaps.get(member.session)?.session.sections ?? [];
    return session.sections.some(({ kind }) => theirs.some((other) => other.kind === kind));
  }

  private hold(
    from: RtpSession,
    alias: Alias,
    report: MemberReport,
    group: ReportBlocks,
    hears: boolean,
  ): void {
    const { ssrcMap, ssrc } = alias;
    const { session } = ssrcMap;
    const { arrival } = report;
    const info = hears ? report.info : undefined;
    const withheld = info !== undefined && !knowsTimestamps(alias, from);
    if (info) alias.missedReport = withheld;
    const contributors = hears
      ? report.contributors.flatMap((member) => ssrcMap.alias(member)?.chunk ?? [])
      : [];
    const sdes: RtcpPacket = { type: 'sdes', chunks: [alias.chunk, ...contributors] };
    const extended = [...(hears ? report.referenceTimes : []), ...group.extended].filter((block) =>
      takes(session, block),
    );
    // An empty report needs an empty summary. Without one, the sender would conclude that the receiver has no
    // ECN (RFC 6679 §5.2).
    if (session.description.ecn?.receive && group.blocks.length === 0 && !extended.some(isSummary))
      extended.push({ type: 'ecn-summary', entries: [] });
    const others = hears ? report.others.map((packet) => relabel(packet, from, alias)) : [];

    const release = (): RtcpPacket[] => {
      const sentAt = session.timeline.now;
      const sent = info && !withheld ? senderInfoFor(alias, info) : undefined;
      if (sent) noteSent(alias.senderReports, sent.ntp, arrival, sentAt);
      for (const block of extended)
        if (block.type === 'rrtr') noteSent(alias.referenceTimes, block.ntp, arrival, sentAt);
      const { blocks } = group;
      const packets: RtcpPacket[] = [
        sent ? { ...sent, type: 'sr', ssrc, blocks } : { type: 'rr', ssrc, blocks },
        sdes,
        ...(extended.length > 0 ? [{ type: 'xr', ssrc, blocks: extended } as const] : []),
        ...others,
      ];
      return packets.map((packet) => afterDelay(packet, sentAt - arrival));
    };
    alias.whenStored(() => session.aggregator.hold({ ssrc, release }, this.room.settings.rtcpHold, arrival));
  }
}

function senderInfoFor(alias: Alias, info: SenderInfo): SenderInfo {
  const translated = translatedOf(alias);
  if (!translated) return { ...info, ...countsWhileUnrouted(alias, info) };
  return {
    ...info,
    ...translated.rewriter.senderCounts(info),
    timestamp: translated.timestampOf(info.timestamp),
  };
}

function noteSent(log: EchoLog, ntp: NtpTime, arrival: number, sentAt: number): void {
  const stamp = compactNtp(ntp);
  log.note({ stamp, sentAt, original: stamp, arrival });
}

/**
 * A member on hold has no route. Its SRs stay at the counts last forwarded, from which a route will go on.
 */
function countsWhileUnrouted({ ssrcMap, ssrc }: Alias, { packets, octets }: SenderCounts): SenderCounts {
  const history = ssrcMap.session.continuity.sent(ssrc);
  if (history.previous === undefined) history.countsBefore = { packets, octets };
  return history.senderCounts();
}

const isSummary = ({ type }: XrBlock): boolean => type === 'ecn-summary';

/**
 * Whether an SR's timestamp can be converted for the leg. Transcoded audio has its own timestamps, which are
 * unknown until it has begun (RFC 3550 §7.2).
 */
function knowsTimestamps(alias: Alias, source: RtpSession): boolean {
  const translated = translatedOf(alias);
  if (translated) return translated.knowsTimestamps;
  const passes = (from: MediaSection, to: MediaSection): boolean => {
    const { formats } = to.mappingFrom(from);
    return from.description.formats.every((format) => isAuxiliary(format) || formats[format.payloadType]);
  };
  const audio = ({ sections }: RtpSession): MediaSection[] => sections.filter(({ kind }) => kind === 'audio');
  return audio(source).every((from) => audio(alias.ssrcMap.session).every((to) => passes(from, to)));
}

/**
 * Whether the session is sent an XR block. An endpoint that lists block types in its SDP gets only those, and
 * any other gets all (RFC 3611 §5).
 */
function takes({ description }: RtpSession, block: XrBlock): boolean {
  const wanted = description.rtcp.extendedReports.filter((token) => token !== 'ecn-sum');
  const token = XR_TOKENS[block.type];
  return !token || wanted.length === 0 || wanted.some((each) => each === token);
}

/** The RTCP packet type that lists a reporting group's reporters (RFC 8861 §3.2.2). */
const RGRS = 212;

/**
 * Maps the SSRCs in an APP or unknown packet. An unknown one is assumed to begin with its sender's SSRC, as
 * every type defined so far does.
 */
function relabel(packet: MemberReport['others'][number], from: RtpSession, alias: Alias): RtcpPacket {
  if (packet.type === 'app') return { ...packet, ssrc: alias.ssrc };
  const body = Buffer.from(packet.body);
  const end = Math.min(body.length, packet.packetType === RGRS ? body.length : 4);
  for (let at = 0; at + 4 <= end; at += 4) {
    const member = from.members.get(body.readUInt32BE(at));
    const ssrc = member && alias.ssrcMap.ssrcOf(member);
    if (ssrc !== undefined) body.writeUInt32BE(ssrc, at);
  }
  return { ...packet, body };
}
