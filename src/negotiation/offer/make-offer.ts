import { Refusal } from '../../base/refusal.ts';
import type { FeedbackToken, MediaKind } from '../../leg/description.ts';
import { EXTENSION_URI } from '../../wire/extensions.ts';
import type { Mode, NegotiationContext, Security } from '../context.ts';
import { ecnMethods } from '../media/agree-media.ts';
import {
  defaultCodecs,
  freePayloadType,
  type KindedCodec,
  nameOf,
  parametersOf,
  resolveCodecs,
} from '../media/codecs.ts';
import { dataMedia } from '../media/data.ts';
import { flowOf, othersFlows } from '../media/opaque.ts';
import { assignSources } from '../media/sources.ts';
import { freeName } from '../names.ts';
import type { OfferRequest } from '../request.ts';
import {
  bareMedia,
  type Codec,
  type Crypto,
  type Extension,
  type Feedback,
  isLive,
  isRtp,
  type LocalDescription,
  type LocalMedia,
  reject,
  reverse,
} from '../sdp/model.ts';
import { OFFERED_SUITES } from '../sdp/read-crypto.ts';
import { rtpTransportIdOf } from '../transport/grouping.ts';
import { RoomPrefixes } from '../transport/prefixes.ts';
import { newIceCredentials, newKey, offeredSecurity, usesDtls } from '../transport/security.ts';
import { type OfferOptions, offerOptions } from './options.ts';

const EXTENDED_REPORTS = ['pkt-loss-rle', 'post-repair-loss-rle', 'pkt-discard-count', 'rcvr-rtt=all'];

/** Builds Weir's offer. A re-offer keeps the m-lines, ports and keys of Weir's `last` description. */
export function makeOffer(
  request: OfferRequest,
  last: LocalDescription | undefined,
  current: Security,
  context: NegotiationContext,
): { security: Security; offer: LocalDescription } {
  const options = offerOptions(request, last, current, context);
  const inUse = last?.lines.filter(isLive).flatMap(({ codecs }) => codecs) ?? [];
  const names = request.codecs ?? (last ? undefined : defaultCodecs(context));
  const codecs = names && withRetransmission(resolveCodecs(names, context, inUse), inUse, options);
  const ofKind = (kind: MediaKind) =>
    codecs?.flatMap(({ kind: own, ...codec }) => (own === kind ? codec : []));

  const flows = othersFlows(context);
  const lines = (last?.lines ?? []).map((line) => {
    if (!isLive(line)) return line;
    if (line.opaque) {
      const peer = flows.find(({ flow }) => flow === flowOf(line));
      return peer ? { ...line, opaque: peer.sdp } : reject(line, 'no other leg has such a line');
    }
    if (!isRtp(line)) return options.data ? { ...line } : reject(line, 'Weir withdrew the data line');
    const replaced = ofKind(line.kind);
    if (!replaced) return { ...line };
    if (replaced.length === 0) return reject(line, `Weir withdrew the ${line.kind} line`);
    return { ...line, codecs: replaced, feedback: codecFeedback(line.kind, replaced, options) };
  });
  const offer = { lines, bundles: last?.bundles ?? [], mixedExtensions: last?.mixedExtensions ?? false };
  changeSecurity(lines.filter(isLive), options.security, context);
  const prefixes = new RoomPrefixes(context.others);
  for (const { claim } of lines.filter(isLive)) if (claim) prefixes.keep(claim);
  const add = (media: LocalMedia) => {
    lines.push(media);
    if (options.bundle && media.mid)
      offer.bundles = [[...(offer.bundles[0] ?? []), media.mid], ...offer.bundles.slice(1)];
  };
  for (const kind of ['audio', 'video'] as const) {
    const added = ofKind(kind) ?? [];
    if (added.length === 0 || lines.some((line) => isLive(line) && line.kind === kind)) continue;
    const media = newLine(kind, added, offer, last, options, context);
    add(options.subsessions ? { ...media, claim: prefixes.offer(kind) } : media);
  }
  if (options.data && !lines.some((line) => isLive(line) && line.sctp)) {
    add({ ...dataMedia(), ...newTransportFields(offer, last, options, context).fields });
  }

  if (options.security !== 'webrtc') {
    for (const { flow, protocol, sdp } of flows) {
      const isPaired = flows.filter((other) => other.flow === flow).length > 1;
      if (isPaired || lines.some((line) => isLive(line) && flowOf(line) === flow)) continue;
      const { fields } = newTransportFields(offer, last, { ...options, bundle: false }, context);
      lines.push({ ...bareMedia('opaque', protocol, []), ...fields, opaque: sdp });
    }
  }

  const live = lines.filter(isLive);
  if (live.length === 0)
    throw new Refusal(
      'invalid',
      "offer.codecs can be empty only with offer.data, or beside another leg's T.38",
    );
  for (const media of live) {
    if (isRtp(media)) Object.assign(media, preferences(media, request, options, context.mode));
    if (!media.opaque) media.setup = usesDtls(options.security) ? 'actpass' : undefined;
  }
  if (options.security === 'webrtc') assignSources(live, context);
  const bundles = offer.bundles
    .map((mids) => mids.filter((mid) => live.some((media) => media.mid === mid)))
    .filter((mids) => mids.length > 0);
  return { security: options.security, offer: { ...offer, bundles } };
}

/** Rewrites the profile and keys of the m-lines that a re-offer moves between plain RTP and SRTP. */
function changeSecurity(lines: LocalMedia[], security: Security, context: NegotiationContext): void {
  const keys = new Map<string, Crypto[]>();
  for (const line of lines.filter((each) => isRtp(each) && offeredSecurity(each) !== security)) {
    const id = rtpTransportIdOf(line);
    line.protocol = profileOf(security, line.protocol.endsWith('F'));
    line.crypto = keys.get(id) ?? offeredKeys(security, context);
    keys.set(id, line.crypto);
  }
}

function profileOf(security: Security, feedback: boolean): string {
  const profile = usesDtls(security) ? 'UDP/TLS/RTP/SAVP' : security === 'sdes' ? 'RTP/SAVP' : 'RTP/AVP';
  return feedback ? `${profile}F` : profile;
}

function offeredKeys(security: Security, { random }: NegotiationContext): Crypto[] {
  return security === 'sdes'
    ? OFFERED_SUITES.map((suite, at) => ({ tag: at + 1, suite, key: newKey(random, suite) }))
    : [];
}

function withRetransmission(
  codecs: KindedCodec[],
  inUse: Codec[],
  { feedback }: OfferOptions,
): KindedCodec[] {
  const all = [...codecs];
  for (const { kind, payloadType, clockRate } of codecs) {
    if (kind !== 'video' || !feedback) continue;
    const kept = inUse.find(
      (codec) => nameOf(codec) === 'rtx' && parametersOf(codec).apt === `${payloadType}`,
    );
    const rtx = kept?.payloadType ?? freePayloadType([...inUse, ...all].map((codec) => codec.payloadType));
    all.push({ kind, payloadType: rtx, name: 'rtx', clockRate, channels: 1, fmtp: `apt=${payloadType}` });
  }
  return all;
}

function codecFeedback(kind: MediaKind, codecs: Codec[], options: OfferOptions): Feedback[] {
  const tokens: FeedbackToken[] = [];
  if (options.feedback && kind === 'video') tokens.push('nack', 'nack pli', 'ccm fir', 'goog-remb');
  if (options.transportCc) tokens.push('transport-cc');
  const each = codecs
    .filter((codec) => nameOf(codec) !== 'rtx')
    .flatMap(({ payloadType }) => tokens.map((token) => ({ target: payloadType, token })));
  return options.feedback ? [...each, { target: '*', token: 'ack ccfb' }] : each;
}

/** The attributes of an m-line that every offer takes from its request, and not from the last description. */
function preferences(
  media: LocalMedia & { kind: MediaKind },
  request: OfferRequest,
  options: OfferOptions,
  mode: Mode,
): Partial<LocalMedia> {
  const feedback = media.feedback.filter(({ token }) => token !== 'nack ecn' && token !== 'ccm pause');
  if (options.ecn && options.feedback) feedback.push({ target: '*', token: 'nack ecn' });
  if (options.pause) feedback.push({ target: '*', token: 'ccm pause', config: 1, nowait: true });
  const reports = media.extendedReports.filter((token) => token !== 'ecn-sum');
  return {
    direction: reverse(request[`${media.kind}Direction`] ?? request.direction ?? 'sendrecv'),
    ptime: media.kind === 'audio' ? (request.ptime ?? media.ptime) : undefined,
    feedback,
    extendedReports: options.ecn ? [...reports, 'ecn-sum'] : reports,
    ecn: options.ecn ? { methods: ecnMethods(mode, options.security), mode: 'setread', ect: '0' } : undefined,
  };
}

/** Chooses a new m-line's mid and transport. In a BUNDLE group it shares the transport of the `tag` line. */
function newTransportFields(
  offer: LocalDescription,
  last: LocalDescription | undefined,
  { security, bundle }: OfferOptions,
  { random }: NegotiationContext,
): { known: LocalMedia[]; tag?: LocalMedia; fields: Pick<LocalMedia, 'mid' | 'link' | 'ice'> } {
  const known = [...offer.lines, ...(last?.lines ?? [])].filter(isLive);
  // In a first plain offer each line has a port of its own, in case BUNDLE is declined (RFC 9143 §7.2).
  const joins = bundle && (last !== undefined || security === 'webrtc');
  const tag = joins ? known.find(({ mid }) => mid === offer.bundles[0]?.[0]) : undefined;
  const [mids, links] = [offer.lines.map(({ mid }) => mid), known.map(({ link }) => link)];
  const fields = {
    mid: freeName('', offer.lines.length, mids),
    link: tag?.link ?? freeName('link-', 0, links),
    ice: security === 'webrtc' ? (tag?.ice ?? newIceCredentials(random)) : undefined,
  };
  return { known, tag, fields };
}

function newLine(
  kind: MediaKind,
  codecs: Codec[],
  offer: LocalDescription,
  last: LocalDescription | undefined,
  options: OfferOptions,
  context: NegotiationContext,
): LocalMedia {
  const { security } = options;
  const { known, tag, fields } = newTransportFields(offer, last, options, context);
  const protocol = known.find(isRtp)?.protocol ?? profileOf(security, options.feedback);
  const sid =
    Math.max(-1, ...known.flatMap(({ shim }) => (shim?.ids ? [shim.ids.rtp, shim.ids.rtcp] : []))) + 1;
  if (options.shim && sid > 255)
    throw new Refusal('exhausted', 'offer: no session ID is left for a new line');
  return {
    ...bareMedia(kind, protocol, codecs),
    ...fields,
    feedback: codecFeedback(kind, codecs, options),
    extensions: newExtensions(kind, known, options, context.mode),
    rtcpMux: options.rtcpMux,
    reducedSize: options.feedback,
    extendedReports: EXTENDED_REPORTS,
    shim: options.shim ? { ids: { rtp: sid, rtcp: sid }, fixed: false } : undefined,
    crypto: tag && !options.shim ? tag.crypto : offeredKeys(security, context),
  };
}

/**
 * Chooses a new m-line's header extensions. Each has one id throughout the leg, from the one-byte form's 1
 * to 14.
 */
function newExtensions(kind: MediaKind, known: LocalMedia[], options: OfferOptions, mode: Mode): Extension[] {
  const uris = [
    ...(options.bundle ? [EXTENSION_URI.mid] : []),
    ...(kind === 'audio' ? [EXTENSION_URI.audioLevel] : []),
    options.security === 'webrtc' ? EXTENSION_URI.absSendTime : EXTENSION_URI.ntp64,
    ...(options.transportCc ? [EXTENSION_URI.transportSequence] : []),
    ...(options.security === 'webrtc' && kind === 'video' ? [EXTENSION_URI.playoutDelay] : []),
    ...(mode === 'mixer' && kind === 'audio' ? [EXTENSION_URI.csrcAudioLevel] : []),
    ...(options.security === 'webrtc' && kind === 'video' ? [EXTENSION_URI.dependencyDescriptor] : []),
  ];
  const used = known.flatMap(({ extensions }) => extensions);
  const free = Array.from({ length: 14 }, (_, at) => at + 1).filter((id) =>
    used.every((other) => other.id !== id),
  );
  return uris.flatMap((uri) => {
    const id = used.find((other) => other.uri === uri)?.id ?? free.shift();
    return id === undefined ? [] : [{ id, uri }];
  });
}
