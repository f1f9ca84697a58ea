import type { Datagram } from '../../wire/datagram.ts';
import { ccfbMessage } from '../../wire/rtcp/ccfb.ts';
import { PacketFeedbackReader, type PerPacketFeedback } from '../../wire/rtcp/packet-feedback.ts';
import { DROP } from '../metrics.ts';
import type { RtpSession } from '../rtp-session.ts';

const reader = new PacketFeedbackReader();

/**
 * Takes a datagram that holds nothing but per-packet feedback from a known member, as most of a browser's
 * RTCP does. It changes nothing about the session's members, and concerns only congestion control and ECN.
 * Returns false, having done nothing, for any other datagram.
 */
export function receiveFeedbackOnly(session: RtpSession, datagram: Datagram): boolean {
  if (session.listener.forwardsRtcp || !reader.isFeedbackOnly(datagram)) return false;
  const member = session.members.get(reader.sender);
  if (!member?.reports) return false;
  const bytes = datagram.end - datagram.start;
  member.see(session.timeline.now);
  session.rtcpIn.add(bytes);
  session.scheduler.observe(bytes, 1);
  session.leg.hear(datagram.arrival);
  const malformed = readPacketFeedback(session, datagram);
  if (malformed > 0) session.drops.count(DROP['malformed-rtcp'], malformed);
  return true;
}

/**
 * Hands a datagram's transport-cc and RFC 8888 messages to congestion control and the ECN check. Returns how
 * many were malformed.
 */
export function readPacketFeedback(session: RtpSession, datagram: Datagram): number {
  const { sendLog, members, leg } = session;
  let malformed = 0;
  for (reader.open(datagram); reader.next(); ) {
    const { kind } = reader;
    if (!kind) continue;
    if (!reader.read()) malformed++;
    else if (members.get(reader.sender)) {
      if (sendLog && wasNegotiated(session, kind)) leg.congestion.receivePacketFeedback(kind, sendLog);
      if (kind === 'ccfb') session.ecn.receiveCcfb(ccfbMessage);
    }
  }
  return malformed;
}

function wasNegotiated({ sections }: RtpSession, kind: PerPacketFeedback): boolean {
  for (let index = 0; index < sections.length; index++) if (sections[index]?.feedback === kind) return true;
  return false;
}
