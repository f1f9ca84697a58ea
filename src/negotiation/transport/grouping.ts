import { type Group, isRtp, type LocalMedia, type Pair } from '../sdp/model.ts';

/** For each kind of peer, how many leading bits of its SSRCs must match its subsession prefix. */
export const PREFIX_BITS = { endpoint: 24, unknown: 24, secondary: 16, primary: 8 } as const;

/** The id of the RTP transport that carries an m-line. The shim puts several on one transport. */
export function rtpTransportIdOf({ link, shim }: LocalMedia): string {
  return shim?.ids ? `${link}/sid-${shim.ids.rtp}` : link;
}

export function byRtpTransport(group: Group): Map<string, Group> {
  return partition(group, rtpTransportIdOf);
}

/** Splits the m-lines of one transport into RTP sessions, by shim session ID and by subsession prefix. */
export function bySession(group: Group): Group[] {
  const bound = ({ claim }: LocalMedia) => claim && claim.prefix >> (24 - PREFIX_BITS[claim.peer]);
  return [
    ...partition(
      group.filter(({ local }) => isRtp(local)),
      (media) => `${rtpTransportIdOf(media)} ${bound(media)}`,
    ).values(),
  ];
}

function partition(group: Pair[], keyOf: (media: LocalMedia) => string): Map<string, Group> {
  const parts = new Map<string, Group>();
  for (const pair of group) {
    const key = keyOf(pair.local);
    const part = parts.get(key);
    if (part) part.push(pair);
    else parts.set(key, [pair]);
  }
  return parts;
}
