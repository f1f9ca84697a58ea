import type {
  EcnDescription,
  Format,
  MediaKind,
  RemoteSource,
  RtcpDescription,
  SectionDescription,
  SessionDescription,
  XrToken,
} from '../leg/description.ts';
import { equivalentFormat } from '../leg/formats.ts';
import type { RtpTransportDescription, TransportDescription } from '../transport/description.ts';
import type { Agreement } from './agree.ts';
import type { Negotiation } from './context.ts';
import { formatOf, nameOf, sameEncoding } from './media/codecs.ts';
import { describeData } from './media/data.ts';
import { describeOpaque, hasRtcpPort } from './media/opaque.ts';
import { isRed, opusRedOf } from './media/red.ts';
import { Memo } from './memo.ts';
import { freeName } from './names.ts';
import {
  type Bandwidth,
  type Codec,
  type Feedback,
  type Group,
  isLive,
  isRtp,
  type LocalMedia,
  type Pair,
  receives,
  sends,
} from './sdp/model.ts';
import { readDestination } from './sdp/read-transport.ts';
import { announcedSource, DIRECTION_BIT } from './sdp/write.ts';
import { byRtpTransport, bySession, PREFIX_BITS, rtpTransportIdOf } from './transport/grouping.ts';

type Setup = Pick<Negotiation, 'settings' | 'dtls'>;
type Parts = Pick<Negotiation['leg'], 'links' | 'sessions' | 'sections' | 'data' | 'opaque'>;

/** Turns an agreement into the transports, RTP sessions and media sections that the media worker runs. */
export function describeAgreement(agreement: Agreement, setup: Setup, isAnswer: boolean): Parts {
  const mids = sectionMids(agreement);
  const parts: Parts = {
    links: [],
    sessions: [],
    sections: [],
    data: describeData(agreement.groups),
    opaque: describeOpaque(agreement.groups),
  };
  const memo = new Memo<SectionFormats>();
  /** Each is at the index of its m-line. */
  const sections: (SectionDescription | undefined)[] = [];
  for (const group of agreement.groups) {
    const transport = describeTransport(group, setup);
    parts.links.push(transport);
    for (const pairs of bySession(group)) {
      const session = describeSession(pairs, mids[pairs[0].index] ?? '', agreement.remote.bandwidth);
      parts.sessions.push(session);
      for (const pair of pairs) {
        if (!isRtp(pair.local)) continue;
        const place = { kind: pair.local.kind, mid: mids[pair.index] ?? '', session: session.id };
        const inputs = [pair.local.extensions, pair.remote.codecs, isAnswer && pair.before?.codecs];
        const formats = memo.get(pair.local.codecs, inputs, () => describeFormats(pair, isAnswer));
        const section = Object.assign(describeSection(pair, formats), place);
        section.send &&= transport.remote !== undefined || transport.ice !== undefined;
        sections[pair.index] = section;
      }
    }
  }
  parts.sections = sections.filter((section) => section !== undefined);
  return parts;
}

function sectionMids({ local }: Agreement): string[] {
  const mids = local.lines.map(({ mid }) => mid);
  return local.lines.map((line, index) => {
    const mid = line.mid ?? (isLive(line) ? freeName('', index, mids) : '');
    mids[index] = mid;
    return mid;
  });
}

/** Describes a transport from Weir's own m-lines alone. While an offer is pending, nothing more is known. */
export function localTransport(
  lines: [LocalMedia, ...LocalMedia[]],
  { settings, dtls }: Setup,
): TransportDescription {
  const [first] = lines;
  const { link: id, ice, claim } = first;
  const channels = new Map(
    lines.toReversed().map((media) => [rtpTransportIdOf(media), localRtpTransport(media)]),
  );
  const transport = { id, sources: lines.length, channels: [...channels.values()].reverse() };
  const identity = dtls && { certificate: dtls.certificate, privateKey: dtls.privateKey };
  const secured = identity && (ice || first.setup) ? { dtls: { identity, fingerprints: [] } } : {};
  if (ice)
    return { ...transport, ...secured, ice: { local: ice }, port: 'shared', rtcpMux: true, latch: 'none' };
  const latched = { ...transport, ...secured, ...settings, latch: settings.latch ?? 'port' };
  if (first.opaque) return { ...latched, opaque: true, rtcpMux: !hasRtcpPort(first) };
  // Until the peer agrees to rtcp-mux it may need the second port (RFC 5761 §5.1.1).
  return { ...latched, rtcpMux: claim !== undefined };
}

function localRtpTransport(media: LocalMedia): RtpTransportDescription {
  const [crypto] = media.crypto;
  return {
    id: rtpTransportIdOf(media),
    shim: media.shim?.ids,
    sdes: crypto && { suite: crypto.suite, localKey: crypto.key },
  };
}

function describeTransport(group: Group, setup: Setup): TransportDescription {
  const [{ local, remote }, ...rest] = group;
  const transport = localTransport([local, ...rest.map((pair) => pair.local)], setup);
  if (transport.opaque) return { ...transport, remote: readDestination(remote, transport.rtcpMux) };
  if (transport.dtls) {
    const role = local.setup === 'active' ? 'client' : 'server';
    transport.dtls = { ...transport.dtls, role, fingerprints: remote.fingerprints };
  }
  if (transport.ice) return { ...transport, ice: { ...transport.ice, remote: remote.ice } };
  // Under the shim, separate session IDs for RTP and RTCP put both on one port without a=rtcp-mux.
  const paired = transport.channels.some(({ shim }) => shim && shim.rtp !== shim.rtcp);
  const rtcpMux = local.rtcpMux || paired;
  const channels = [...byRtpTransport(group).values()].map(([pair]) => {
    const rtpTransport = localRtpTransport(pair.local);
    const [own] = pair.local.crypto;
    const theirs = pair.remote.crypto.find(({ tag, suite }) => tag === own?.tag && suite === own.suite);
    const keys = { remoteKey: theirs?.key, ...(theirs?.mkiKeys && { remoteMkiKeys: theirs.mkiKeys }) };
    return { ...rtpTransport, sdes: rtpTransport.sdes && { ...rtpTransport.sdes, ...keys } };
  });
  return { ...transport, rtcpMux, channels, remote: readDestination(remote, rtcpMux) };
}

function describeSession(pairs: Group, mid: string, fallback: Bandwidth): SessionDescription {
  const [{ local }] = pairs;
  const { claim } = local;
  const channel = rtpTransportIdOf(local);
  return {
    id: claim ? `${channel}/mid-${mid}` : channel,
    link: local.link,
    channel,
    rtcp: describeRtcp(pairs, fallback),
    ecn: pairs.map(describeEcn).find(Boolean),
    subsession: claim && {
      remotePrefix: claim.prefix,
      localPrefix: claim.prefix ^ DIRECTION_BIT,
      remoteBits: PREFIX_BITS[claim.peer],
    },
  };
}

/**
 * Describes one of Weir's offered m-lines as it is received before the answer: its formats, and nothing
 * else.
 */
export function describeEarlyMedia(
  local: LocalMedia & { kind: MediaKind },
  mid: string,
): { session: SessionDescription; section: SectionDescription } {
  const { link, kind } = local;
  const rtcp = { feedbackProfile: false, reducedSize: false, extendedReports: [] };
  const formats = local.codecs.map(formatOf);
  const unannounced = { extensions: [], remoteSources: [], rids: [], single: false };
  return {
    session: { id: link, link, channel: link, rtcp },
    section: { ...unannounced, mid, session: link, kind, receive: true, send: false, formats },
  };
}

/** Describes the RTCP of one RTP session. The bandwidths of bundled m-lines add up (RFC 8859 §6). */
function describeRtcp(pairs: Group, fallback: Bandwidth): RtcpDescription {
  const total = (field: keyof Bandwidth) => {
    const values = pairs.flatMap(({ remote }) => remote.bandwidth[field] ?? []);
    return values.length > 0 ? values.reduce((sum, value) => sum + value) : fallback[field];
  };
  const reports = pairs.flatMap(({ local }) => local.extendedReports.map((token) => token.split('=')[0]));
  return {
    feedbackProfile: pairs.some(({ local }) => local.protocol.endsWith('F')),
    reducedSize: pairs.some(({ local }) => local.reducedSize),
    sessionBandwidth: total('session'),
    senderBandwidth: total('senders'),
    receiverBandwidth: total('receivers'),
    minimumInterval: pairs.map(({ local }) => local.minimumInterval).find((value) => value !== undefined),
    extendedReports: [...new Set(reports)] as XrToken[],
  };
}

function describeEcn({ local, remote: { ecn } }: Pair): EcnDescription | undefined {
  const method = local.ecn?.methods[0];
  if (!method || !ecn) return undefined;
  return { method, send: ecn.mode !== 'setonly', receive: ecn.mode !== 'readonly', ect: ecn.ect };
}

type SectionFormats = Pick<SectionDescription, 'formats' | 'red' | 'extensions'>;

function describeFormats(pair: Pair, isAnswer: boolean): SectionFormats {
  const { local, remote } = pair;
  const asWritten = new Map(remote.codecs.map((codec) => [codec.payloadType, codec]));
  const feedback = byTarget(local);
  const formats = local.codecs
    .filter((codec) => !isRed(codec))
    .map((codec) => describeFormat(asWritten.get(codec.payloadType) ?? codec, feedback));
  return {
    formats: isAnswer ? [...formats, ...renumberedFormats(pair)] : formats,
    red: opusRedOf(local.codecs),
    extensions: local.extensions.map(({ id, uri }) => ({ id, uri })),
  };
}

function describeSection(
  pair: Pair,
  { formats, red, extensions }: SectionFormats,
): Omit<SectionDescription, 'mid' | 'session' | 'kind'> {
  const { local, remote } = pair;
  return {
    receive: receives(local.direction),
    send: sends(local.direction),
    formats,
    red,
    extensions,
    ptime: remote.ptime,
    maxPtime: remote.maxPtime,
    remoteSources: remoteSources(pair),
    rids: local.rids,
    single: local.ice !== undefined,
    localSource: announcedSource(local),
  };
}

function byTarget({ feedback }: LocalMedia): Map<Feedback['target'], Feedback[]> {
  const lists = new Map<Feedback['target'], Feedback[]>();
  for (const entry of feedback) {
    const list = lists.get(entry.target);
    if (list) list.push(entry);
    else lists.set(entry.target, [entry]);
  }
  return lists;
}

function describeFormat(codec: Codec, feedback: ReturnType<typeof byTarget>): Format {
  const format = formatOf(codec);
  const tokens: Format['feedback'][number][] = [];
  let pause: Format['pause'];
  // A line for the payload type comes second, so that it overrides the wildcard (RFC 7728 §9).
  for (const target of ['*', codec.payloadType] as const) {
    for (const entry of feedback.get(target) ?? []) {
      if (entry.token === 'ccm pause') pause = { config: entry.config, nowait: entry.nowait };
      else if (!tokens.includes(entry.token)) tokens.push(entry.token);
    }
  }
  format.feedback = tokens;
  if (pause) format.pause = pause;
  return format;
}

/**
 * Adds the offer's payload type for each codec that the answer renumbers: the answerer sends with that one
 * (RFC 3264 §6.1).
 */
function renumberedFormats({ local, before }: Pair): Format[] {
  const offered = before?.codecs ?? [];
  const lacks = (codecs: Codec[], { payloadType }: Pick<Codec, 'payloadType'>) =>
    codecs.every((codec) => codec.payloadType !== payloadType);
  const unanswered = offered.filter((codec) => lacks(local.codecs, codec));
  return local.codecs.flatMap((answered) => {
    if (!unanswered.some((codec) => sameEncoding(codec, answered))) return [];
    const originals = offered.filter((codec) => nameOf(codec) !== 'rtx' && sameEncoding(codec, answered));
    if (!lacks(originals, answered)) return [];
    const original = equivalentFormat(formatOf(answered), [], originals.map(formatOf)) ?? originals[0];
    if (!original || !lacks(local.codecs, original)) return [];
    return [{ ...describeFormat(answered, byTarget(local)), payloadType: original.payloadType }];
  });
}

/** When Weir overrides a prefix, signalled SSRCs keep only their last 8 bits (subsessions draft §2.3). */
function remoteSources({ local: { claim }, remote }: Pair): RemoteSource[] {
  if (!claim || claim.prefix === remote.prefix?.value) return remote.sources;
  const remap = (ssrc: number) => claim.prefix * 256 + (ssrc & 0xff);
  return remote.sources.map((source) => ({
    ...source,
    ssrc: remap(source.ssrc),
    repairs: source.repairs === undefined ? undefined : remap(source.repairs),
  }));
}
