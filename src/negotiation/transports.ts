import type { TransportDescription } from '../transport/description.ts';
import { sameEncoding } from './codecs.ts';
import type { NegotiationContext, Security } from './context.ts';
import { byChannel, bySession, channelOf } from './grouping.ts';
import { keepCodecs } from './media.ts';
import { freeName } from './names.ts';
import { RoomPrefixes } from './prefixes.ts';
import { invalid } from './sdp/lines.ts';
import { type Codec, type Group, isRtp, type RemoteMedia } from './sdp/model.ts';
import { readDestination } from './sdp/read-transport.ts';
import { agreeCrypto, agreeSetup, newIceCredentials } from './security.ts';
import { agreeShim } from './shim.ts';

/** Each takes ports, so an offer may ask for only so many. */
const MAX_LINKS = 16;

interface LinkBasis {
  isAnswer: boolean;
  links: TransportDescription[];
}

/**
 * Completes Weir's side of each line with what it shares with the others on its link.
 * Returns the groups less the lines that turn out to be of no use.
 */
export function agreeLinks(
  groups: Group[],
  security: Security,
  basis: LinkBasis,
  context: NegotiationContext,
): Group[] {
  const excess = groups[MAX_LINKS];
  if (excess) throw invalid(excess[0].remote.line, `more than ${MAX_LINKS} transports; use BUNDLE`);
  nameLinks(groups, basis);
  let prefixes: RoomPrefixes | undefined;
  return groups.map((proposed) => {
    if (security !== 'webrtc') {
      if (context.mode === 'translator' && wantsSubsessions(proposed, basis.isAnswer)) {
        prefixes ??= new RoomPrefixes(context.others);
        agreeSubsessions(proposed, prefixes, basis.isAnswer);
      } else agreeShim(proposed, basis.isAnswer);
    }
    const group = withoutClashes(proposed);
    const [{ remote, before, local }] = group;
    // Subsessions imply rtcp-mux even where it is not written.
    const rtcpMux =
      local.claim !== undefined || (remote.rtcpMux && (!basis.isAnswer || before?.rtcpMux === true));
    for (const pair of group) pair.local.rtcpMux = rtcpMux;
    if (security === 'sdes') agreeKeys(group, basis, context);
    if (security === 'webrtc') agreeIce(group, basis, context);
    return group;
  });
}

/** A group takes over the link of one of its lines, and so its ports. */
function nameLinks(groups: Group[], { isAnswer, links }: LinkBasis): void {
  const taken: string[] = [];
  for (const group of groups) {
    const inherited = group.map(({ before }) => before?.link).find((link) => link && !taken.includes(link));
    if (!inherited && isAnswer) {
      throw invalid(
        group[0].remote.line,
        'Weir offered this line on a shared port, so it must stay in BUNDLE',
      );
    }
    const link = inherited ?? freeName('link-', 0, [...taken, ...links.map(({ id }) => id)]);
    taken.push(link);
    for (const { local } of group) local.link = link;
  }
}

function wantsSubsessions(group: Group, isAnswer: boolean): boolean {
  return group.every(({ remote, before }) => remote.prefix && (!isAnswer || before?.claim));
}

function agreeSubsessions(group: Group, prefixes: RoomPrefixes, isAnswer: boolean): void {
  for (const { remote, local, before } of group) {
    if (!remote.prefix || !isRtp(remote)) continue;
    local.claim =
      isAnswer && before?.claim
        ? prefixes.conclude(before.claim, remote.prefix)
        : prefixes.answer(remote.kind, remote.prefix, before?.claim);
  }
}

/** In one RTP session a payload type or extension id has one meaning (RFC 8860 §5.3); the first stands. */
function withoutClashes(group: Group): Group {
  for (const session of bySession(group)) {
    const meanings = new Map<number, { kind: string; codec: Codec }>();
    const uris = new Map<number, string>();
    for (const { local } of session) {
      const consistent = local.codecs.filter((codec) => {
        const known = meanings.get(codec.payloadType);
        return !known || (known.kind === local.kind && sameEncoding(known.codec, codec));
      });
      Object.assign(local, keepCodecs(local, consistent));
      if (local.codecs.length === 0) continue;
      local.extensions = local.extensions.filter(({ id, uri }) => (uris.get(id) ?? uri) === uri);
      for (const codec of local.codecs) meanings.set(codec.payloadType, { kind: local.kind, codec });
      for (const { id, uri } of local.extensions) uris.set(id, uri);
    }
  }
  const [first, ...rest] = group;
  return [first, ...rest.filter(({ local }) => local.sctp || local.codecs.length > 0)];
}

/** Each channel has keys of its own, and a key never moves to another: its packet indices would repeat. */
function agreeKeys(group: Group, { isAnswer, links }: LinkBasis, { random }: NegotiationContext): void {
  const link = links.find(({ id }) => id === group[0].local.link);
  for (const [channel, pairs] of byChannel(group)) {
    const [{ remote, before }] = pairs;
    const kept = isAnswer
      ? before
      : pairs.find((pair) => pair.before && channelOf(pair.before) === channel)?.before;
    const afresh = !isAnswer && link !== undefined && isTransferred(link, channel, group[0].remote, remote);
    const crypto = agreeCrypto(remote, afresh ? undefined : kept, isAnswer ? before : undefined, random);
    if (remote.crypto.some(({ key }) => key === crypto[0]?.key)) {
      throw invalid(remote.line, "a=crypto repeats Weir's own key; each direction needs its own");
    }
    for (const { local } of pairs) local.crypto = crypto;
  }
}

/**
 * A new address with a new key may be another endpoint, which would take Weir's rollover counter for
 * zero (RFC 4568 §7.1.4). Under a new key of Weir's it is.
 */
function isTransferred(
  link: TransportDescription,
  channel: string,
  tag: RemoteMedia,
  { crypto }: RemoteMedia,
): boolean {
  const known = link.channels.find(({ id }) => id === channel)?.sdes?.remoteKey;
  if (known === undefined || crypto.some(({ key }) => key === known)) return false;
  const destination = readDestination(tag, true);
  return destination?.address !== link.remote?.address || destination?.port !== link.remote?.port;
}

/** New credentials in an offer restart ICE, and are answered with new ones (RFC 8839 §4.4.2.1). */
function agreeIce(group: Group, { isAnswer, links }: LinkBasis, { random }: NegotiationContext): void {
  const [{ remote, local }] = group;
  const before = group.find((pair) => pair.before?.link === local.link)?.before;
  const known = links.find(({ id }) => id === local.link)?.ice?.remote;
  const restarts =
    !isAnswer && (known?.ufrag !== remote.ice?.ufrag || known?.password !== remote.ice?.password);
  const ice = (!restarts && before?.ice) || newIceCredentials(random);
  const setup = agreeSetup(remote, before, isAnswer);
  for (const pair of group) Object.assign(pair.local, { ice, setup });
}
