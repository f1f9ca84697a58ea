import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { BitrateLimit, PauseResume, RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { Consensus } from '../pause/consensus.ts';
import { readPauseMessages } from '../pause/messages.ts';
import type { PauseSession } from '../pause/pause-session.ts';
import { DROP } from './metrics.ts';
import type { Route } from './route.ts';

/** Finds the routes and streams that one session's feedback is about. */
export interface FeedbackTargets {
  routeOf(ssrc: Ssrc): Route | undefined;
  consensusOf(stream: ReceiveStream): Consensus | undefined;
}

/** Acts on a leg's feedback where RTCP ends at Weir. Nothing is passed on as it came. */
export function receiveFeedback(
  pauseSession: PauseSession,
  packets: readonly RtcpPacket[],
  subjects: FeedbackTargets,
): void {
  const { session } = pauseSession;
  const route = (ssrc: Ssrc): Route | undefined => {
    const found = subjects.routeOf(ssrc);
    if (!found && !session.localSsrcs.has(ssrc)) session.drops.count(DROP['feedback-unknown-ssrc']);
    return found;
  };
  for (const packet of packets) {
    if (packet.type === 'nack') route(packet.media)?.onNack(packet.sequences);
    else if (packet.type === 'pli') route(packet.media)?.onKeyFrameRequest();
    else if (packet.type === 'fir') for (const { media } of packet.entries) route(media)?.onKeyFrameRequest();
    else if (packet.type === 'sr-request') route(packet.media)?.rewriter.reports.answerRequest();
    else if (packet.type === 'pause-resume' || packet.type === 'tmmbr' || packet.type === 'tmmbn') {
      receivePause(pauseSession, packet, subjects);
    }
  }
}

function receivePause(
  pauseSession: PauseSession,
  packet: PauseResume | BitrateLimit,
  subjects: FeedbackTargets,
): void {
  const { members, drops } = pauseSession.session;
  for (const message of readPauseMessages(packet, pauseSession)) {
    const stream = members.get(message.target)?.stream;
    const receiver = pauseSession.gateOf(message.target) ?? (stream && subjects.consensusOf(stream));
    if (receiver) receiver.receive(message);
    else if (!pauseSession.absentRoutes.receive(message)) drops.count(DROP['feedback-unknown-ssrc']);
  }
}
