import type { FeedbackToken } from '../description.ts';
import type { MediaSection } from '../media-section.ts';
import { SEND_TIME, type Stamp, TRANSPORT_NUMBER } from '../send/exit.ts';

export type PerPacketFeedback = 'ccfb' | 'transport-cc';

export function negotiated({ description }: MediaSection, token: FeedbackToken): boolean {
  return description.formats.some(({ feedback }) => feedback.includes(token));
}

/** An answer should choose one (RFC 8888 §6). Where it kept both, RFC 8888 has the marks. */
export function perPacketFeedback(section: MediaSection): PerPacketFeedback | undefined {
  if (negotiated(section, 'ack ccfb')) return 'ccfb';
  const numbered = section.extensionIds.transportSequence !== 0;
  return numbered && negotiated(section, 'transport-cc') ? 'transport-cc' : undefined;
}

/** What the endpoint needs in each packet for its best feedback. A translator's packets keep their senders'. */
export function stampFor(section: MediaSection): Stamp | undefined {
  const { session, feedback, extensionIds, description } = section;
  if (session.listener.forwardsRtcp || feedback === 'ccfb') return undefined;
  if (feedback === 'transport-cc') return { id: extensionIds.transportSequence, length: TRANSPORT_NUMBER };
  // Without RTX, SRTP lets a packet be sent again only with the time that it first had.
  const repeats =
    session.rtpTransport.secure &&
    negotiated(section, 'nack') &&
    !description.formats.some(({ codec }) => codec === 'rtx');
  const wanted = extensionIds.absSendTime !== 0 && negotiated(section, 'goog-remb') && !repeats;
  return wanted ? { id: extensionIds.absSendTime, length: SEND_TIME } : undefined;
}
