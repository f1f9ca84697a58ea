import type { Datagram } from '../../wire/datagram.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { ExtendedReport, RtcpPacket, SdesChunk } from '../../wire/rtcp/packets.ts';
import { cnameOf } from '../../wire/rtcp/sdes.ts';
import { DROP } from '../metrics.ts';
import type { Member } from '../receive/receive-stream.ts';
import type { RtpSession } from '../rtp-session.ts';
import { readPacketFeedback } from './receive-feedback.ts';

/**
 * The SDES items that are forwarded: CNAME to PRIV (RFC 3550 §6.5), and RGRP (RFC 8861). Others, such as MID,
 * concern one hop.
 */
const isEndToEnd = ({ id }: { id: number }): boolean => id <= 8 || id === 11;

/**
 * Updates the session's members and statistics from one RTCP datagram, and hands the packets of known members
 * to the room. Returns false if the datagram is Weir's own, looped back.
 */
export function receiveRtcp(session: RtpSession, packets: RtcpPacket[], datagram: Datagram): boolean {
  const { leg } = session;
  const { arrival } = datagram;
  const bytes = datagram.end - datagram.start;
  const chunks: SdesChunk[] = [];
  const reporters = new Set<Ssrc>();
  for (const packet of packets) {
    if (packet.type === 'sdes') chunks.push(...packet.chunks);
    else if (packet.type === 'sr' || packet.type === 'rr') reporters.add(packet.ssrc);
  }
  if (chunks.some((chunk) => reporters.has(chunk.ssrc) && isLooped(session, chunk))) {
    return leg.drop(DROP.loop);
  }
  session.rtcpIn.add(bytes);
  session.scheduler.observe(bytes, Math.max(1, reporters.size));
  leg.hear(arrival);
  leg.sendsRtcp = true;

  const accepted = packets.filter((packet) => {
    if (!('ssrc' in packet)) return true;
    const member = hear(session, packet.ssrc);
    if (member) note(session, member, packet, arrival);
    return member !== undefined;
  });
  for (const chunk of chunks) {
    // A mixer downstream describes its contributors, and those may be sources that Weir sent it.
    const member =
      session.members.get(chunk.ssrc) ??
      (session.localSsrcs.has(chunk.ssrc) ? undefined : hear(session, chunk.ssrc));
    if (member) describe(member, chunk);
  }
  readPacketFeedback(session, datagram);
  session.ecn.receive(accepted);
  if (!session.forwardsRtcp) leg.congestion.receiveReports(session, accepted);
  session.listener.rtcpReceived(session, accepted, arrival);
  for (const { stream } of session.members) stream?.tap?.onRtcp(accepted);

  for (const packet of packets) {
    if (packet.type !== 'bye') continue;
    for (const ssrc of packet.ssrcs) {
      const member = session.members.get(ssrc);
      // Some browsers say BYE for an encoding that is only deactivated.
      if (member?.stream?.dormant && leg.description.kind === 'webrtc') continue;
      if (member) session.members.remove(member, 'bye', packet.reason);
    }
  }
  session.countMembers();
  return true;
}

function isLooped(session: RtpSession, chunk: SdesChunk): boolean {
  const cname = session.members.get(chunk.ssrc) ? undefined : cnameOf(chunk);
  return cname !== undefined && session.listener.isLoopedRtcp(session, chunk.ssrc, cname);
}

function hear(session: RtpSession, ssrc: Ssrc): Member | undefined {
  if (session.admits(ssrc)) return session.members.hear(ssrc);
  session.drops.count(DROP['outside-prefix']);
  return undefined;
}

function describe(member: Member, chunk: SdesChunk): void {
  member.see(member.session.timeline.now);
  const news = chunk.items.filter(
    (item) =>
      isEndToEnd(item) && !member.items.some(({ id, value }) => id === item.id && value.equals(item.value)),
  );
  if (news.length === 0) return;
  member.items = [...new Map([...member.items, ...news].map((item) => [item.id, item])).values()];
  member.cname = cnameOf(chunk) ?? member.cname;
}

function note(session: RtpSession, member: Member, packet: RtcpPacket, arrival: number): void {
  const { sendStreams } = session;
  member.reports = true;
  if (packet.type === 'sr') {
    member.hasSent = true;
    member.senderReport = { info: packet, arrival };
    member.clock.learn(packet.ntp.seconds, packet.ntp.fraction, packet.timestamp, arrival);
  }
  if (packet.type === 'sr' || packet.type === 'rr') {
    for (const block of packet.blocks) sendStreams.get(block.media)?.delivery.noteBlock(block, arrival);
  } else if (packet.type === 'xr') {
    noteExtended(session, member, packet, arrival);
  }
}

function noteExtended(session: RtpSession, member: Member, report: ExtendedReport, arrival: number): void {
  const { sendStreams, reporter } = session;
  for (const block of report.blocks) {
    if (block.type === 'rrtr') reporter.noteReferenceTime(member, block.ntp, arrival);
    else if (block.type === 'dlrr') reporter.noteReferenceDelay(block, arrival);
    else if ('media' in block) sendStreams.get(block.media)?.delivery.noteExtended(block);
  }
}
