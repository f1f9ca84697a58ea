import type { Member } from '../leg/receive/receive-stream.ts';
import type { Ssrc } from '../wire/numbers.ts';
import { SDES_CNAME, type SdesChunk } from '../wire/rtcp/packets.ts';
import { cnameChunk } from '../wire/rtcp/sdes.ts';

/**
 * Returns the member's CNAME. If it has sent none, all the leg's SSRCs get the same substitute, so that
 * receivers synchronise them.
 */
export function cnameFor(member: Member): string {
  return member.cname ?? `${member.session.leg.description.cname}-peer`;
}

/**
 * Returns the member's SDES chunk under `ssrc`. A CNAME is added if it is missing, because every compound
 * packet needs one (RFC 3550 §6.1) and ffmpeg sends none.
 */
export function chunkFor(member: Member, ssrc: Ssrc): SdesChunk {
  const { items } = member;
  const named = items.some(({ id }) => id === SDES_CNAME);
  return { ssrc, items: named ? items : [...cnameChunk(0, cnameFor(member)).items, ...items] };
}
