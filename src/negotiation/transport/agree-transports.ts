import type { TransportDescription } from '../../transport/description.ts';
import type { NegotiationContext, Security } from '../context.ts';
import { type Formats, keepCodecs } from '../media/agree-media.ts';
import { sameEncoding } from '../media/codecs.ts';
import { Memo } from '../memo.ts';
import { freeName } from '../names.ts';
import { invalid } from '../sdp/lines.ts';
import { type Codec, type Group, isRtp, type LocalMedia, type RemoteMedia } from '../sdp/model.ts';
import { readDestination } from '../sdp/read-transport.ts';
import { byRtpTransport, bySession, rtpTransportIdOf } from './grouping.ts';
import { RoomPrefixes } from './prefixes.ts';
import { agreeCrypto, agreeSetup, newIceCredentials, usesDtls } from './security.ts';
import { agreeShim } from './shim.ts';

/** The most transports in one SDP. Each takes one or two UDP ports. */
export const MAX_TRANSPORTS = 16;

interface PriorTransports {
  isAnswer: boolean;
  links: TransportDescription[];
}

/**
 * Fills in the transport attributes of Weir's m-lines: rtcp-mux, keys, ICE, shim IDs and subsession prefixes.
 * Returns the groups without the lines whose payload types all clash with an earlier line's.
 */
export function agreeTransports(
  groups: Group[],
  security: Security,
  prior: PriorTransports,
  context: NegotiationContext,
): Group[] {
  const excess = groups[MAX_TRANSPORTS];
  if (excess) throw invalid(excess[0].remote.line, `more than ${MAX_TRANSPORTS} transports; use BUNDLE`);
  nameTransports(groups, prior);
  let prefixes: RoomPrefixes | undefined;
  return groups.map((proposed) => {
    if (proposed[0].local.opaque) return proposed;
    if (!usesDtls(security)) {
      if (context.mode === 'translator' && wantsSubsessions(proposed, prior.isAnswer)) {
        prefixes ??= new RoomPrefixes(context.others);
        agreeSubsessions(proposed, prefixes, prior.isAnswer);
      } else agreeShim(proposed, prior.isAnswer);
    }
    const group = withoutClashes(proposed);
    const [{ remote, before, local }] = group;
    // Subsessions imply rtcp-mux even where it is not written.
    const rtcpMux =
      local.claim !== undefined || (remote.rtcpMux && (!prior.isAnswer || before?.rtcpMux === true));
    for (const pair of group) pair.local.rtcpMux = rtcpMux;
    if (security === 'sdes') agreeKeys(group, prior, context);
    if (usesDtls(security)) agreeDtls(group, security === 'webrtc', prior, context);
    return group;
  });
}

/**
 * Gives each group a transport id. A group keeps the transport of one of its lines if it can, and so its
 * ports.
 */
function nameTransports(groups: Group[], { isAnswer, links }: PriorTransports): void {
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
  const taken = new Set<string>();
  for (const { remote, local, before } of group) {
    if (!remote.prefix || !isRtp(remote)) continue;
    const { kind } = remote;
    let rank = before?.claim?.rank ?? 0;
    while (taken.has(`${kind} ${rank}`)) rank++;
    taken.add(`${kind} ${rank}`);
    local.claim =
      isAnswer && before?.claim
        ? prefixes.conclude(before.claim, remote.prefix)
        : prefixes.answer(rank > 0 ? { kind, rank } : { kind }, remote.prefix, before?.claim);
  }
}

/**
 * Removes payload types and extension ids that an earlier line of the RTP session uses differently (RFC 8860
 * §5.3).
 */
function withoutClashes(group: Group): Group {
  for (const session of bySession(group)) {
    const meanings = new Map<number, { kind: string; codec: Codec }>();
    const uris = new Map<number, string>();
    const checked = new Memo<Formats>();
    const check = (local: LocalMedia): Formats => {
      const consistent = local.codecs.filter((codec) => {
        const known = meanings.get(codec.payloadType);
        return !known || (known.kind === local.kind && sameEncoding(known.codec, codec));
      });
      const { codecs, feedback } =
        consistent.length < local.codecs.length ? keepCodecs(local, consistent) : local;
      const extensions = local.extensions.filter(({ id, uri }) => (uris.get(id) ?? uri) === uri);
      for (const codec of codecs) meanings.set(codec.payloadType, { kind: local.kind, codec });
      if (codecs.length > 0) for (const { id, uri } of extensions) uris.set(id, uri);
      return { codecs, feedback, extensions };
    };
    for (const { local } of session)
      Object.assign(
        local,
        checked.get(local.codecs, [], () => check(local)),
      );
  }
  const [first, ...rest] = group;
  return [first, ...rest.filter(({ local }) => local.sctp || local.codecs.length > 0)];
}

/**
 * Agrees SDES keys for each RTP transport. A key never moves to another one, where its packet indices would
 * repeat.
 */
function agreeKeys(group: Group, { isAnswer, links }: PriorTransports, { random }: NegotiationContext): void {
  const transport = links.find(({ id }) => id === group[0].local.link);
  for (const [rtpTransportId, pairs] of byRtpTransport(group)) {
    const [{ remote, before }] = pairs;
    const kept = isAnswer
      ? before
      : pairs.find((pair) => pair.before && rtpTransportIdOf(pair.before) === rtpTransportId)?.before;
    const afresh =
      !isAnswer &&
      transport !== undefined &&
      isTransferred(transport, rtpTransportId, group[0].remote, remote);
    const crypto = agreeCrypto(remote, afresh ? undefined : kept, isAnswer ? before : undefined, random);
    const theirs = remote.crypto.flatMap<{ key: string }>((line) => line.mkiKeys ?? line);
    if (theirs.some(({ key }) => key === crypto[0]?.key)) {
      throw invalid(remote.line, "a=crypto repeats Weir's own key; each direction needs its own");
    }
    for (const { local } of pairs) local.crypto = crypto;
  }
}

/**
 * Whether an offer has both a new address and a new key. It may come from another endpoint, which assumes
 * that Weir's rollover counter is zero (RFC 4568 §7.1.4). Answering with a new key makes that true.
 */
function isTransferred(
  transport: TransportDescription,
  rtpTransportId: string,
  tag: RemoteMedia,
  { crypto }: RemoteMedia,
): boolean {
  const known = transport.channels.find(({ id }) => id === rtpTransportId)?.sdes?.remoteKey;
  if (known === undefined || crypto.some(({ key }) => key === known)) return false;
  const destination = readDestination(tag, true);
  return destination?.address !== transport.remote?.address || destination?.port !== transport.remote?.port;
}

/** Agrees ICE credentials and the DTLS role. New credentials in an offer restart ICE (RFC 8839 §4.4.2.1). */
function agreeDtls(
  group: Group,
  hasIce: boolean,
  { isAnswer, links }: PriorTransports,
  { random }: NegotiationContext,
): void {
  const [{ remote, local }] = group;
  const before = group.find((pair) => pair.before?.link === local.link)?.before;
  const known = links.find(({ id }) => id === local.link)?.ice?.remote;
  const restarts =
    !isAnswer && (known?.ufrag !== remote.ice?.ufrag || known?.password !== remote.ice?.password);
  const ice = hasIce ? (!restarts && before?.ice) || newIceCredentials(random) : undefined;
  const setup = agreeSetup(remote, before, isAnswer);
  for (const pair of group) Object.assign(pair.local, { ice, setup });
}
