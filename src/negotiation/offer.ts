import { Refusal } from '../base/refusal.ts';
import type { FeedbackToken, MediaKind } from '../leg/description.ts';
import { EXTENSION_URI } from '../wire/extensions.ts';
import { freePayloadType, type KindedCodec, nameOf, parametersOf, resolveCodecs } from './codecs.ts';
import type { Mode, NegotiationContext, Security } from './context.ts';
import { dataMedia } from './data.ts';
import { ecnMethods } from './media.ts';
import { freeName } from './names.ts';
import { RoomPrefixes } from './prefixes.ts';
import type { OfferRequest } from './request.ts';
import {
  bareMedia,
  type Codec,
  type Extension,
  type Feedback,
  isLive,
  isRtp,
  type LocalDescription,
  type LocalMedia,
  reject,
  reverse,
} from './sdp/model.ts';
import { SUITES } from './sdp/read-transport.ts';
import { newIceCredentials, newKey } from './security.ts';
import { assignSources } from './sources.ts';
import { type Traits, traitsOf } from './traits.ts';

const AUDIO = ['opus', 'pcmu', 'pcma', 'telephone-event/48000', 'telephone-event'];
const VIDEO = ['vp8', 'h264', 'vp9', 'av1'];
const EXTENDED_REPORTS = ['pkt-loss-rle', 'post-repair-loss-rle', 'pkt-discard-count', 'rcvr-rtt=all'];

/** Weir's offer. After the first, it keeps the lines, ports and keys of the `last` description. */
export function makeOffer(
  request: OfferRequest,
  last: LocalDescription | undefined,
  context: NegotiationContext,
): { security: Security; offer: LocalDescription } {
  const traits = traitsOf(request, last, context);
  const inUse = last?.lines.filter(isLive).flatMap(({ codecs }) => codecs) ?? [];
  const defaults = [...AUDIO, ...(context.mode === 'mixer' ? [] : ['g722']), ...VIDEO];
  const names = request.codecs ?? (last ? undefined : defaults);
  const codecs = names && withRetransmission(resolveCodecs(names, context.mode, inUse), inUse, traits);
  const ofKind = (kind: MediaKind) =>
    codecs?.flatMap(({ kind: own, ...codec }) => (own === kind ? codec : []));

  const lines = (last?.lines ?? []).map((line) => {
    if (!isLive(line)) return line;
    if (!isRtp(line)) return traits.data ? { ...line } : reject(line, 'Weir withdrew the data line');
    const replaced = ofKind(line.kind);
    if (!replaced) return { ...line };
    if (replaced.length === 0) return reject(line, `Weir withdrew the ${line.kind} line`);
    return { ...line, codecs: replaced, feedback: codecFeedback(line.kind, replaced, traits) };
  });
  const offer = { lines, bundles: last?.bundles ?? [], mixedExtensions: last?.mixedExtensions ?? false };
  const prefixes = new RoomPrefixes(context.others);
  for (const { claim } of lines.filter(isLive)) if (claim) prefixes.keep(claim);
  const add = (media: LocalMedia) => {
    lines.push(media);
    if (traits.bundle && media.mid)
      offer.bundles = [[...(offer.bundles[0] ?? []), media.mid], ...offer.bundles.slice(1)];
  };
  for (const kind of ['audio', 'video'] as const) {
    const added = ofKind(kind) ?? [];
    if (added.length === 0 || lines.some((line) => isLive(line) && line.kind === kind)) continue;
    const media = newLine(kind, added, offer, last, traits, context);
    add(traits.subsessions ? { ...media, claim: prefixes.offer(kind) } : media);
  }
  if (traits.data && !lines.some((line) => isLive(line) && line.sctp)) {
    add({ ...dataMedia(), ...newPlace(offer, last, traits, context).place });
  }

  const live = lines.filter(isLive);
  if (live.length === 0) throw new Refusal('invalid', 'offer.codecs can be empty only with offer.data');
  for (const media of live)
    Object.assign(
      media,
      isRtp(media) ? preferences(media, request, traits, context.mode) : { setup: 'actpass' },
    );
  if (traits.security === 'webrtc') assignSources(live, context);
  const bundles = offer.bundles
    .map((mids) => mids.filter((mid) => live.some((media) => media.mid === mid)))
    .filter((mids) => mids.length > 0);
  return { security: traits.security, offer: { ...offer, bundles } };
}

function withRetransmission(codecs: KindedCodec[], inUse: Codec[], { feedback }: Traits): KindedCodec[] {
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

function codecFeedback(kind: MediaKind, codecs: Codec[], traits: Traits): Feedback[] {
  const tokens: FeedbackToken[] = [];
  if (traits.feedback && kind === 'video') tokens.push('nack', 'nack pli', 'ccm fir', 'goog-remb');
  if (traits.transportCc) tokens.push('transport-cc');
  const each = codecs
    .filter((codec) => nameOf(codec) !== 'rtx')
    .flatMap(({ payloadType }) => tokens.map((token) => ({ target: payloadType, token })));
  return traits.feedback ? [...each, { target: '*', token: 'ack ccfb' }] : each;
}

/** What each offer states afresh. */
function preferences(
  media: LocalMedia & { kind: MediaKind },
  request: OfferRequest,
  traits: Traits,
  mode: Mode,
): Partial<LocalMedia> {
  const feedback = media.feedback.filter(({ token }) => token !== 'nack ecn' && token !== 'ccm pause');
  if (traits.ecn && traits.feedback) feedback.push({ target: '*', token: 'nack ecn' });
  if (traits.pause) feedback.push({ target: '*', token: 'ccm pause', config: 1, nowait: true });
  const reports = media.extendedReports.filter((token) => token !== 'ecn-sum');
  return {
    direction: reverse(request[`${media.kind}Direction`] ?? request.direction ?? 'sendrecv'),
    ptime: media.kind === 'audio' ? (request.ptime ?? media.ptime) : undefined,
    feedback,
    extendedReports: traits.ecn ? [...reports, 'ecn-sum'] : reports,
    ecn: traits.ecn ? { methods: ecnMethods(mode, traits.security), mode: 'setread', ect: '0' } : undefined,
    setup: media.ice && 'actpass',
  };
}

/** Where a new line goes: its mid, and the link that it shares with its `tag` or opens. */
function newPlace(
  offer: LocalDescription,
  last: LocalDescription | undefined,
  { security, bundle }: Traits,
  { random }: NegotiationContext,
): { known: LocalMedia[]; tag?: LocalMedia; place: Pick<LocalMedia, 'mid' | 'link' | 'ice'> } {
  const known = [...(last?.lines ?? []), ...offer.lines].filter(isLive);
  // In a first plain offer each line has a port of its own, in case BUNDLE is declined (RFC 9143 §7.2).
  const joins = bundle && (last !== undefined || security === 'webrtc');
  const tag = joins ? known.find(({ mid }) => mid === offer.bundles[0]?.[0]) : undefined;
  const [mids, links] = [offer.lines.map(({ mid }) => mid), known.map(({ link }) => link)];
  const place = {
    mid: freeName('', offer.lines.length, mids),
    link: tag?.link ?? freeName('link-', 0, links),
    ice: security === 'webrtc' ? (tag?.ice ?? newIceCredentials(random)) : undefined,
  };
  return { known, tag, place };
}

function newLine(
  kind: MediaKind,
  codecs: Codec[],
  offer: LocalDescription,
  last: LocalDescription | undefined,
  traits: Traits,
  context: NegotiationContext,
): LocalMedia {
  const { security } = traits;
  const { known, tag, place } = newPlace(offer, last, traits, context);
  const profile = `RTP/${security === 'plain' ? '' : 'S'}AVP${traits.feedback ? 'F' : ''}`;
  const protocol = known.find(isRtp)?.protocol ?? (security === 'webrtc' ? `UDP/TLS/${profile}` : profile);
  const sid =
    Math.max(-1, ...known.flatMap(({ shim }) => (shim?.ids ? [shim.ids.rtp, shim.ids.rtcp] : []))) + 1;
  if (traits.shim && sid > 255) throw new Refusal('exhausted', 'offer: no session ID is left for a new line');
  const keys = () => SUITES.map((suite, at) => ({ tag: at + 1, suite, key: newKey(context.random, suite) }));
  return {
    ...bareMedia(kind, protocol, codecs),
    ...place,
    feedback: codecFeedback(kind, codecs, traits),
    extensions: newExtensions(kind, known, traits, context.mode),
    rtcpMux: traits.rtcpMux,
    reducedSize: traits.feedback,
    extendedReports: EXTENDED_REPORTS,
    shim: traits.shim ? { ids: { rtp: sid, rtcp: sid }, fixed: false } : undefined,
    crypto: security !== 'sdes' ? [] : tag && !traits.shim ? tag.crypto : keys(),
  };
}

/** An extension has one id throughout the leg, within the one-byte form's range. */
function newExtensions(kind: MediaKind, known: LocalMedia[], traits: Traits, mode: Mode): Extension[] {
  const uris = [
    ...(traits.bundle ? [EXTENSION_URI.mid] : []),
    kind === 'audio' ? EXTENSION_URI.audioLevel : EXTENSION_URI.videoOrientation,
    traits.security === 'webrtc' ? EXTENSION_URI.absSendTime : EXTENSION_URI.ntp64,
    ...(traits.transportCc ? [EXTENSION_URI.transportSequence] : []),
    ...(mode === 'mixer' && kind === 'audio' ? [EXTENSION_URI.csrcAudioLevel] : []),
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
