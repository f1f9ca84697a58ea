import type { PerPacketFeedback } from '../../wire/rtcp/packet-feedback.ts';
import type { FeedbackToken, SectionDescription } from '../description.ts';

/** A header extension whose value is known only as the packet leaves. */
export interface Stamp {
  id: number;
  length: typeof TRANSPORT_NUMBER | typeof SEND_TIME;
}
/** The lengths of a transport-wide sequence number and of abs-send-time, which also tell them apart. */
export const TRANSPORT_NUMBER = 2;
export const SEND_TIME = 3;

/** What was negotiated for one m-line. An extension's id is 0 if it was not. */
interface Negotiated {
  readonly description: SectionDescription;
  readonly extensionIds: { readonly transportSequence: number; readonly absSendTime: number };
}

export function negotiated({ description }: Negotiated, token: FeedbackToken): boolean {
  return description.formats.some(({ feedback }) => feedback.includes(token));
}

/**
 * An answer should choose one kind (RFC 8888 §6). If it kept both, RFC 8888 is used, as it also reports ECN
 * marks.
 */
export function perPacketFeedback(section: Negotiated): PerPacketFeedback | undefined {
  if (negotiated(section, 'ack ccfb')) return 'ccfb';
  const isNumbered = section.extensionIds.transportSequence !== 0;
  return isNumbered && negotiated(section, 'transport-cc') ? 'transport-cc' : undefined;
}

/** The extension that the endpoint needs in each packet in order to give its best kind of feedback. */
export function stampFor(section: Negotiated, usesSrtp: boolean): Stamp | undefined {
  const { extensionIds, description } = section;
  const feedback = perPacketFeedback(section);
  if (feedback === 'ccfb') return undefined;
  if (feedback === 'transport-cc') return { id: extensionIds.transportSequence, length: TRANSPORT_NUMBER };
  // Without RTX, SRTP lets a packet be sent again only unchanged, so it could not carry a new sending time.
  const resendsUnchanged =
    usesSrtp && negotiated(section, 'nack') && !description.formats.some(({ codec }) => codec === 'rtx');
  const isWanted = extensionIds.absSendTime !== 0 && negotiated(section, 'goog-remb') && !resendsUnchanged;
  return isWanted ? { id: extensionIds.absSendTime, length: SEND_TIME } : undefined;
}
