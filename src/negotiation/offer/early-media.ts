import type { Negotiation } from '../context.ts';
import { describeEarlyMedia } from '../describe.ts';
import { isLive, isRtp, type LocalMedia, receives } from '../sdp/model.ts';

/**
 * Makes a leg receive what its pending offer asks for, because RTP often arrives before the answer does
 * (RFC 3264 §5.1, RFC 3960 §2). An m-line that the offer takes off hold is received at once. A new m-line
 * has no signalled source yet, so it is received only under `nat`, and only in the clear: the peer's key
 * comes with its answer.
 */
export function withEarlyMedia(state: Negotiation): Negotiation {
  const { pending, agreed, leg } = state;
  if (!pending) return state;
  const inForce = agreed?.lines.filter(isLive).map(({ link }) => link) ?? [];
  const sessions = leg.sessions.filter(({ link }) => inForce.includes(link));
  const sections = leg.sections.filter(({ session }) => sessions.some(({ id }) => id === session));
  for (const [index, line] of pending.lines.entries()) {
    if (!isLive(line) || !isRtp(line) || !receives(line.direction)) continue;
    const mid = line.mid ?? String(index);
    const at = sections.findIndex((section) => section.mid === mid);
    const held = sections[at];
    if (held) sections[at] = { ...held, receive: true };
    else if (!inForce.includes(line.link) && isOpenToAnySource(line, state)) {
      const { session, section } = describeEarlyMedia(line, mid);
      if (sessions.every(({ id }) => id !== session.id)) sessions.push(session);
      sections.push(section);
    }
  }
  return { ...state, leg: { ...leg, sessions, sections } };
}

function isOpenToAnySource({ link, crypto, shim, claim }: LocalMedia, { leg }: Negotiation): boolean {
  const transport = leg.links.find(({ id }) => id === link);
  return transport?.latch === 'nat' && !transport.dtls && crypto.length === 0 && !shim && !claim;
}
