import type { Series } from '../../base/meter.ts';
import type { RtpTransportListener } from '../../transport/transport.ts';
import type { Datagram } from '../../wire/datagram.ts';
import { ExtensionReader } from '../../wire/extensions.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import { parseRtcp } from '../../wire/rtcp/compound.ts';
import { RtpPacket } from '../../wire/rtp.ts';
import type { LegLimits } from '../limits.ts';
import type { MediaSection } from '../media-section.ts';
import { DROP } from '../metrics.ts';
import { RED_PACKETS } from '../repair/metrics.ts';
import { RedDecoder } from '../repair/red-decoder.ts';
import { receiveRtcp } from '../rtcp/receive.ts';
import { receiveFeedbackOnly } from '../rtcp/receive-feedback.ts';
import type { RtpSession } from '../rtp-session.ts';
import type { LegState } from '../state.ts';
import { ReceiveStream } from './receive-stream.ts';

const packet = new RtpPacket();
const red = new RedDecoder();
const extensions = new ExtensionReader();

/** Hands each packet from one RTP transport to its session and stream. Only subsessions share a transport. */
export class RtpDemuxer implements RtpTransportListener {
  private readonly limits: LegLimits;
  /** Set unless the transport carries subsessions, which are told apart by SSRC prefix. */
  private readonly soleSession: RtpSession | undefined;
  /** The streams that the last audio packet and the last video packet belonged to. */
  private latestAudio: ReceiveStream | undefined;
  private latestVideo: ReceiveStream | undefined;
  private redPackets: Series | undefined;

  constructor(
    private readonly leg: LegState,
    private readonly sessions: readonly RtpSession[],
  ) {
    this.limits = leg.limits;
    this.soleSession = sessions[0]?.description.subsession ? undefined : sessions[0];
  }

  onRtp(datagram: Datagram): boolean {
    if (!packet.read(datagram)) return this.leg.drop(DROP['malformed-rtp']);
    const session = this.sessionOf(packet.ssrc | 0);
    if (!session) return this.leg.drop(DROP['outside-prefix']);
    // This comes before anything can refuse the packet, because the sender counts an unacknowledged probe as
    // lost.
    session.transportFeedback?.note(packet);
    const isRed = packet.payloadType === session.redPayloadType;
    if (isRed && !red.unwrap(packet, session.redPrimaryType)) return this.leg.drop(DROP['malformed-rtp']);
    const latest = this.latestStream();
    const stream = latest ?? knownStream(session) ?? startStream(session);
    if (!stream) return false;
    if (stream !== latest) this.remember(stream);
    if (!this.limits.admitRtp(stream.isAudio)) return false;
    const { section } = stream;
    if (section.feedback === 'ccfb') session.congestionFeedback.note(stream, packet);
    // An SSRC never changes its kind of media (RFC 8860 §5.2), so only its own section counts.
    const format =
      packet.payloadType === stream.format.payloadType ? stream.format : section.formats[packet.payloadType];
    if (!format) return this.leg.drop(DROP['unknown-payload-type']);
    stream.receiveRtp(packet, format);
    if (isRed) {
      this.redPackets ??= session.meter.series(RED_PACKETS, 'in');
      this.redPackets.value++;
      red.recover(stream, packet);
    }
    return true;
  }

  onRtcp(datagram: Datagram): boolean {
    const { memory, start, end } = datagram;
    if (!this.limits.admitRtcp(end - start)) return false;
    const session = this.sessionOf(end - start >= 8 ? memory.view.getInt32(start + 4) : 0);
    if (session && receiveFeedbackOnly(session, datagram)) return true;
    const parsed = parseRtcp(memory.bytes.subarray(start, end));
    if (!parsed) return this.leg.drop(DROP['malformed-rtcp']);
    if (parsed.malformed > 0) this.leg.drops.count(DROP['malformed-rtcp'], parsed.malformed);
    if (parsed.packets.length === 0) return false;
    if (!session) return this.leg.drop(DROP['outside-prefix']);
    return receiveRtcp(session, parsed.packets, datagram);
  }

  onReady(): void {
    for (const session of this.sessions) session.listener.sessionReady(session);
  }

  /** Most packets belong to the same stream as the last of their kind, and so need no look-up. */
  private latestStream(): ReceiveStream | undefined {
    if (this.latestVideo?.continuesWith(packet)) return this.latestVideo;
    return this.latestAudio?.continuesWith(packet) ? this.latestAudio : undefined;
  }

  private remember(stream: ReceiveStream): void {
    if (stream.isAudio) this.latestAudio = stream;
    else this.latestVideo = stream;
  }

  private sessionOf(ssrc: Ssrc): RtpSession | undefined {
    if (this.soleSession) return this.soleSession;
    for (let index = 0; index < this.sessions.length; index++) {
      const session = this.sessions[index] as RtpSession;
      if (session.admits(ssrc)) return session;
    }
    return undefined;
  }
}

/** Finds the packet's stream. An SSRC that changes from RTX to media, or back, starts a new stream. */
function knownStream(session: RtpSession): ReceiveStream | undefined {
  const stream = session.members.get(packet.ssrc | 0)?.stream;
  const format = stream?.section.formats[packet.payloadType];
  if (!stream || !format || format === stream.format || (format.codec === 'rtx') === stream.isRepair)
    return stream;
  stream.end('replaced');
  return undefined;
}

/**
 * Starts a stream at its first packet. There is no probation (RFC 3550 §A.1): the source address has been
 * checked, and the first packet often starts a key frame.
 */
function startStream(session: RtpSession): ReceiveStream | undefined {
  const section = sectionOf(session);
  const format = section?.formats[packet.payloadType];
  if (!section || !format) session.drops.count(DROP['unknown-payload-type']);
  else if (!section.description.receive) session.drops.count(DROP['not-receiving']);
  else if (session.listener.isLoopedRtp(session, packet)) session.drops.count(DROP.loop);
  else {
    const member = session.members.hear(packet.ssrc);
    if (!member || !section.leg.limits.admitStream()) return undefined;
    member.stream = new ReceiveStream(session, member, section, format, place(session, section), packet);
    session.listener.streamStarted(session, member.stream);
    return member.stream;
  }
  return undefined;
}

/** Remembers the packet's SSRC as one of `section`'s, and returns its RID. */
function place(session: RtpSession, section: MediaSection): string | undefined {
  const { placements, continuity, leg } = session;
  const before = placementOf(session);
  const { rid: id, repairedRid } = section.extensionIds;
  const rid = text(id) ?? text(repairedRid) ?? (before?.section === section ? before.rid : undefined);
  placements.delete(packet.ssrc);
  placements.set(packet.ssrc, { section, rid });
  if (placements.size > leg.maxMembers) placements.delete(placements.keys().next().value as Ssrc);
  continuity.placements.delete(packet.ssrc);
  if (!before && (rid !== undefined || session.sections.length > 1)) leg.checkpoint.touch();
  return rid;
}

function placementOf({
  placements,
  continuity,
  sections,
}: RtpSession): { section?: MediaSection; rid?: string } | undefined {
  const stored = continuity.placements.get(packet.ssrc);
  if (!stored) return placements.get(packet.ssrc);
  return { section: sections.find(({ mid }) => mid === stored.mid), rid: stored.rid };
}

/**
 * Finds the packet's m-line by MID, then by signalled or remembered SSRC, then by payload type
 * (RFC 9143 §9.2).
 */
function sectionOf(session: RtpSession): MediaSection | undefined {
  const { sections } = session;
  const knowing = sections.filter((section) => section.formats[packet.payloadType]);
  return (
    sections.find((section) => text(section.extensionIds.mid) === section.mid) ??
    sections.find((section) => section.description.remoteSources.some(({ ssrc }) => ssrc === packet.ssrc)) ??
    knowing.find((section) => section === placementOf(session)?.section && section.description.receive) ??
    knowing.find((section) => section.description.receive) ??
    knowing[0]
  );
}

function text(id: number): string | undefined {
  if (id === 0 || !extensions.find(packet, id)) return undefined;
  return packet.memory.bytes.toString('latin1', extensions.start, extensions.start + extensions.length);
}
