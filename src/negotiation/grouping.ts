import { type Group, isRtp, type LocalMedia, type Pair } from './sdp/model.ts';

/** How many leading bits of its prefix bind each kind of peer. */
export const PREFIX_BITS = { endpoint: 24, unknown: 24, secondary: 16, primary: 8 } as const;

export function channelOf({ link, shim }: LocalMedia): string {
  return shim?.ids ? `${link}/sid-${shim.ids.rtp}` : link;
}

export function byChannel(group: Group): Map<string, Group> {
  return partition(group, channelOf);
}

/** Lines are in one RTP session when nothing on the wire tells them apart. */
export function bySession(group: Group): Group[] {
  const bound = ({ claim }: LocalMedia) => claim && claim.prefix >> (24 - PREFIX_BITS[claim.peer]);
  return [
    ...partition(
      group.filter(({ local }) => isRtp(local)),
      (media) => `${channelOf(media)} ${bound(media)}`,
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
