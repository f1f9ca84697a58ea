import type { MediaKind } from '../../leg/description.ts';
import { EXTENSION_URI } from '../../wire/extensions.ts';
import type { Mode, NegotiationContext, Security } from '../context.ts';
import type { Memo } from '../memo.ts';
import {
  bareMedia,
  type Codec,
  type Ecn,
  type Feedback,
  type Media,
  type RemoteMedia,
  receives,
  reverse,
} from '../sdp/model.ts';
import { orderCodecs } from './codec-order.ts';
import { isAuxiliary, isCarried, looksLikeRtcp, nameOf, parametersOf, sameEncoding } from './codecs.ts';
import { acceptsExtension, takesTransportCc } from './extensions.ts';
import { isRed, withRed } from './red.ts';

/** What limits Weir's side of one m-line, apart from the peer's side of it. */
export interface MediaLimits {
  context: NegotiationContext;
  security: Security;
  /** Whether RTP and RTCP may arrive on one port. */
  onePort: boolean;
  /** Weir's offer, when the peer's line is the answer to it. */
  offered?: Media;
  /** Shared by the m-lines of one SDP. */
  memo?: Memo<Formats>;
}

export type Formats = Pick<Media, 'codecs' | 'feedback' | 'extensions'>;

/** For each `ccm pause` config of the peer, the most capable config that Weir may answer (RFC 7728 §9). */
const PAUSE_COUNTERPART = [0, 1, 3, 2, 5, 4, 6, 8, 7];

/** These `a=fmtp` parameters describe the peer's own stream, so Weir must not repeat them as its own. */
const PARAMETER_SETS = /^\s*sprop-(parameter-sets|level-parameter-sets|vps|sps|pps)\s*=/i;

/** The Opus parameters that Weir knows. An answer must leave out any other (RFC 7587 §7.1). */
const OPUS_PARAMETERS =
  /^\s*(maxplaybackrate|sprop-maxcapturerate|maxaveragebitrate|(sprop-)?stereo|cbr|useinbandfec|usedtx)\s*=/i;

/** Works out Weir's side of an m-line, apart from its transport. The result has no codecs if none is usable. */
export function agreeMedia(remote: RemoteMedia & { kind: MediaKind }, limits: MediaLimits): Media {
  const { context, security, onePort, offered, memo } = limits;
  const direction = reverse(remote.direction, offered?.direction);
  const isAvpf = remote.protocol.endsWith('F');
  const ecn = agreeEcn(remote.ecn, limits);
  const takesEcnFeedback = ecn !== undefined && isAvpf;
  const inputs = [
    security,
    onePort,
    takesEcnFeedback,
    offered?.codecs,
    offered?.feedback,
    offered?.extensions,
  ];
  const agree = (): Formats => agreeFormats(remote, takesEcnFeedback, limits);
  const { codecs, feedback, extensions } = memo?.get(remote.codecs, inputs, agree) ?? agree();
  // A translator cannot choose among simulcast streams, so it declines simulcast.
  const simulcast =
    context.mode !== 'translator' &&
    receives(direction) &&
    extensions.some(({ uri }) => uri === EXTENSION_URI.rid);
  const reports = remote.extendedReports.filter((token) => token !== 'ecn-sum');
  return Object.assign(bareMedia(remote.kind, remote.protocol, codecs), {
    mid: offered?.mid ?? remote.mid,
    direction,
    feedback,
    extensions,
    ptime: offered ? offered.ptime : remote.ptime,
    reducedSize: remote.reducedSize && isAvpf && (offered?.reducedSize ?? true),
    minimumInterval: remote.minimumInterval,
    // The ECN summary report is mandatory with ECN (RFC 6679 §6.3).
    extendedReports: ecn ? [...reports, 'ecn-sum'] : reports,
    bandwidth: { senders: remote.bandwidth.senders, receivers: remote.bandwidth.receivers },
    ecn,
    rids: simulcast ? remote.rids.filter((rid) => !offered || offered.rids.includes(rid)) : [],
  });
}

function agreeFormats(remote: RemoteMedia & { kind: MediaKind }, ecn: boolean, limits: MediaLimits): Formats {
  const { context, security, onePort, offered } = limits;
  const feedback = oneCongestionFeedback(
    remote.feedback.map((entry) => agreeFeedback(entry, ecn, limits)).filter((entry) => entry !== undefined),
    remote,
  );
  const hasCcfb = feedback.some(({ token }) => token === 'ack ccfb');
  const extensions = remote.extensions
    .filter(({ uri }) => !hasCcfb || uri !== EXTENSION_URI.transportSequence)
    .filter(({ uri, direction }) => direction !== 'inactive' && acceptsExtension(uri, context.mode, security))
    .filter(({ uri }) => !offered || offered.extensions.some((extension) => extension.uri === uri))
    .map((each) => (each.direction ? { ...each, direction: reverse(each.direction) } : each));
  const usable = remote.codecs.filter(({ payloadType }) => !looksLikeRtcp(payloadType, onePort));
  const codecs = usable.filter(
    (codec) =>
      isCarried(context, remote.kind, codec) &&
      (!offered || offered.codecs.some((other) => sameEncoding(other, codec))),
  );
  const ordered = offered ? codecs : orderCodecs(remote.kind, codecs, context);
  const kept = ordered.map(withRepeatableParameters);
  // A translator passes numbers and loss on as they are, and so leaves repair to the endpoints.
  const takesRed = context.mode !== 'translator' && (!offered || offered.codecs.some(isRed));
  return { extensions, ...keepCodecs({ feedback }, takesRed ? withRed(kept, usable) : kept) };
}

/** Narrows an m-line to `codecs`, and removes the RTX formats and feedback of the codecs that are gone. */
export function keepCodecs(
  media: Pick<Media, 'feedback'>,
  codecs: Codec[],
): Pick<Media, 'codecs' | 'feedback'> {
  const originals = codecs
    .filter((codec) => nameOf(codec) !== 'rtx')
    .map((codec) => String(codec.payloadType));
  const kept = codecs.every(isAuxiliary)
    ? []
    : codecs.filter((codec) => nameOf(codec) !== 'rtx' || originals.includes(parametersOf(codec).apt ?? ''));
  const types = new Set(kept.map(({ payloadType }) => payloadType));
  return {
    codecs: kept,
    feedback: media.feedback.filter(({ target }) => target === '*' || types.has(target)),
  };
}

function withRepeatableParameters(codec: Codec): Codec {
  const isOpus = nameOf(codec) === 'opus';
  if (!codec.fmtp || !(isOpus || /sprop-/i.test(codec.fmtp))) return codec;
  const entries = codec.fmtp
    .split(';')
    .filter((entry) => (isOpus ? OPUS_PARAMETERS.test(entry) : !PARAMETER_SETS.test(entry)));
  return { ...codec, fmtp: entries.join(';').trim() || undefined };
}

function agreeFeedback(
  feedback: Feedback,
  ecn: boolean,
  { context, security, offered }: MediaLimits,
): Feedback | undefined {
  const offer = offered?.feedback.find(({ token }) => token === feedback.token);
  if (offered && !offer) return undefined;
  switch (feedback.token) {
    case 'ccm pause': {
      const nowait = feedback.nowait && (offer?.token !== 'ccm pause' || offer.nowait);
      return { ...feedback, config: PAUSE_COUNTERPART[feedback.config] ?? 1, nowait };
    }
    case 'nack ecn':
      return ecn ? feedback : undefined;
    case 'transport-cc':
      return takesTransportCc(context.mode, security) ? feedback : undefined;
    default:
      return feedback;
  }
}

/**
 * Keeps one kind of congestion feedback. `ack ccfb` wins over `transport-cc`, and covers every payload type
 * (RFC 8888 §6).
 */
function oneCongestionFeedback(feedback: Feedback[], { protocol }: Media): Feedback[] {
  const others = feedback.filter(({ token }) => token !== 'ack ccfb');
  if (others.length === feedback.length || !protocol.endsWith('F')) return others;
  return [...others.filter(({ token }) => token !== 'transport-cc'), { target: '*', token: 'ack ccfb' }];
}

/**
 * The ECN initiation methods that Weir supports. A translator omits `ice`, which tests only one hop (RFC
 * 6679 §7.2.2).
 */
export function ecnMethods(mode: Mode, security: Security): Ecn['methods'] {
  return security === 'webrtc' && mode !== 'translator' ? ['ice', 'rtp', 'leap'] : ['rtp', 'leap'];
}

/** Weir both sets and reads marks, which suits every mode of the peer (RFC 6679 §6.1.1). */
function agreeEcn(remote: Ecn | undefined, { context, security, offered }: MediaLimits): Ecn | undefined {
  const supported = offered ? (offered.ecn?.methods ?? []) : ecnMethods(context.mode, security);
  const method = remote?.methods.find((candidate) => supported.includes(candidate));
  return method && context.native ? { methods: [method], mode: 'setread', ect: '0' } : undefined;
}
