import { Refusal } from '../../../base/refusal.ts';
import type { MediaKind } from '../../../leg/description.ts';
import type { NegotiationContext } from '../../../negotiation/context.ts';
import { agreeMedia, ecnMethods, keepCodecs } from '../../../negotiation/media/agree-media.ts';
import { dataMedia } from '../../../negotiation/media/data.ts';
import { flowOf } from '../../../negotiation/media/opaque.ts';
import { assignSources } from '../../../negotiation/media/sources.ts';
import { freeName } from '../../../negotiation/names.ts';
import {
  bareMedia,
  type Codec,
  type Crypto,
  isLive,
  isRtp,
  type LocalDescription,
  type LocalMedia,
  type Media,
  type Rejected,
  type RemoteDescription,
  type RemoteMedia,
  reject,
} from '../../../negotiation/sdp/model.ts';
import { OFFERED_SUITES, SUITES } from '../../../negotiation/sdp/read-crypto.ts';
import { newIceCredentials, newKey, unavailable, usesDtls } from '../../../negotiation/transport/security.ts';
import { EXTENSION_URI } from '../../../wire/extensions.ts';
import type { SdpOptions } from '../protocol/options.ts';
import { codecsToOffer } from './codecs.ts';
import { allowsSuite } from './party-sdp.ts';
import type { Transport } from './transport.ts';

/** An offer on its way from one party to the other. */
export interface RelayedOffer {
  source: RemoteDescription;
  options: SdpOptions;
  transport: Transport;
  /** Weir's side of the sender's leg if it accepted all that it can of the offer. */
  acceptable: LocalDescription;
  /** Weir's side of each party's last completed exchange. */
  agreed: { sender?: LocalDescription; recipient?: LocalDescription };
  /** Whether the recipient is a known endpoint. If it is not, it is offered every SDES suite again. */
  inDialog: boolean;
  warnings: Set<string>;
}

/**
 * Builds Weir's offer to the recipient. It has the sender's m-lines in the same order, with their codecs,
 * directions and feedback, on Weir's own transport. It keeps the ports, mids and keys of the `last`
 * description that the recipient was given.
 */
export function buildOffer(
  relayed: RelayedOffer,
  last: LocalDescription | undefined,
  context: NegotiationContext,
): LocalDescription {
  const { source, transport, options } = relayed;
  const problem = unavailable(transport.security, context);
  if (problem) throw new Refusal('invalid', `${problem}.`);
  const isWebRtc = transport.security === 'webrtc';
  // If the last offer was refused, the description before it is still in force.
  const earlier = [last, relayed.agreed.recipient];
  const known = earlier.flatMap((description) => description?.lines.filter(isLive) ?? []);
  const offer: LocalDescription = {
    lines: [],
    bundles: [],
    mixedExtensions: source.mixedExtensions && isWebRtc,
  };

  for (const [index, line] of source.lines.entries()) {
    const previous = last?.lines[index];
    const before = earlier
      .map((description) => description?.lines[index])
      .filter(isLive)
      .find((other) => isLive(line) && other.kind === line.kind && flowOf(other) === flowOf(line));
    const mids = [...(last?.lines ?? []), ...offer.lines].map(({ mid }) => mid);
    const kept = before ?? (isLive(line) ? undefined : previous);
    const mid = kept ? kept.mid : newMid(line.mid, index, mids, isWebRtc || options.generateMid);
    const rejected = whyRejected(line, relayed.acceptable.lines[index], isWebRtc);
    if (rejected || !isLive(line)) {
      offer.lines.push({ ...(rejected as Rejected), mid });
      continue;
    }
    const media = isRtp(line)
      ? rtpMedia(line, index, before, relayed, context)
      : otherMedia(line, before, relayed);
    const security = line.opaque ? 'plain' : transport.security;
    // WebRTC's lines share one transport by BUNDLE. Any other new line gets ports of its own.
    const others = [...known, ...offer.lines.filter(isLive)];
    const shared = before ?? (isWebRtc ? others[0] : undefined);
    const links = others.map(({ link }) => link);
    offer.lines.push({
      ...media,
      mid,
      link: shared?.link ?? freeName('link-', 0, links),
      stream: before?.stream,
      crypto: security === 'sdes' ? keysFor(line, before, relayed, context) : [],
      ice: isWebRtc ? (shared?.ice ?? newIceCredentials(context.random)) : undefined,
      setup: usesDtls(security) ? 'actpass' : undefined,
    });
  }

  const live = offer.lines.filter(isLive);
  if (live.length === 0) throw new Refusal('invalid', 'The offer has no m-line that the recipient can take.');
  if (isWebRtc) assignSources(live, context);
  const wasBundled = (line: LocalMedia): boolean => last?.bundles.flat().includes(line.mid ?? '') ?? false;
  const bundled = live.filter((line) => wasBundled(line) || (isWebRtc && line.link === live[0]?.link));
  offer.bundles = [...new Set(bundled.map(({ link }) => link))]
    .map((link) => bundled.flatMap((line) => (line.link === link && line.mid) || []))
    .filter((mids) => mids.length > 0);
  return offer;
}

function newMid(
  offered: string | undefined,
  index: number,
  taken: (string | undefined)[],
  isNeeded: boolean | undefined,
): string | undefined {
  if (offered !== undefined && !taken.includes(offered)) return offered;
  return isNeeded || offered !== undefined ? freeName('', index, taken) : undefined;
}

function whyRejected(
  line: RemoteMedia | Rejected,
  acceptable: LocalMedia | Rejected | undefined,
  isWebRtc: boolean,
): Rejected | undefined {
  if (!isLive(line)) return line;
  if (!isLive(acceptable)) return acceptable;
  if (line.opaque && isWebRtc) return reject(line, 'the recipient has only a bundled transport');
  return line.sctp && !isWebRtc ? reject(line, 'the recipient has no data channels') : undefined;
}

/** Weir's side of a data channel, or of an m-line that it relays without understanding, such as T.38. */
function otherMedia(
  line: RemoteMedia,
  before: LocalMedia | undefined,
  { options, warnings }: RelayedOffer,
): Media {
  const { opaque, protocol, direction } = line;
  if (!opaque) return dataMedia(before?.sctp?.port);
  if (options.profile?.includes('SAVP')) warnings.add(`The ${opaque.media} m-line is relayed without SRTP.`);
  return { ...bareMedia('opaque', protocol, []), direction, opaque };
}

function rtpMedia(
  line: RemoteMedia & { kind: MediaKind },
  index: number,
  before: LocalMedia | undefined,
  { options, transport: { security, profile }, agreed, warnings }: RelayedOffer,
  context: NegotiationContext,
): Media {
  const protocol = profile ?? line.protocol;
  const rtcpMux = security === 'webrtc' || (options.offerRtcpMux ?? (before?.rtcpMux || line.rtcpMux));
  // What Weir would accept of the line on the recipient's transport is also what it can offer there.
  const media = agreeMedia({ ...line, protocol }, { context, security, onePort: rtcpMux });
  const carried = line.codecs.filter((codec) =>
    media.codecs.some((own) => own.payloadType === codec.payloadType),
  );
  const inUse = { sender: codecsOn(agreed.sender, index), recipient: codecsOn(agreed.recipient, index) };
  const codecs = codecsToOffer({ kind: line.kind, codecs: carried }, options.codecs ?? {}, inUse, warnings);
  const losesFeedback = line.protocol.endsWith('F') && !protocol.endsWith('F');
  const feedback = (losesFeedback ? [] : media.feedback).map((entry) =>
    entry.token === 'ccm pause' ? { ...entry, config: 1 } : entry,
  );
  return {
    ...media,
    ...keepCodecs({ ...media, feedback }, codecs),
    direction: line.direction,
    rtcpMux,
    ptime: line.kind === 'audio' ? (options.ptime ?? line.ptime) : line.ptime,
    ecn: media.ecn && { ...media.ecn, methods: ecnMethods(context.mode, security) },
    extensions: line.extensions.filter(
      ({ id, uri }) =>
        media.extensions.some((own) => own.id === id) &&
        (security === 'webrtc' || !BUNDLE_EXTENSIONS.has(uri)),
    ),
  };
}

/** These tell apart the streams of one bundled transport, and mean nothing to a phone. */
const BUNDLE_EXTENSIONS = new Set<string>([EXTENSION_URI.mid, EXTENSION_URI.rid, EXTENSION_URI.repairedRid]);

function codecsOn(description: LocalDescription | undefined, index: number): Codec[] {
  const line = description?.lines[index];
  return isLive(line) ? line.codecs : [];
}

/** Keeps the keys that the recipient was given. New ones come in the sender's order of suites. */
function keysFor(
  { crypto: offered }: RemoteMedia,
  before: LocalMedia | undefined,
  { options, inDialog }: RelayedOffer,
  { random }: NegotiationContext,
): Crypto[] {
  const keys = before?.crypto.filter(({ suite }) => allowsSuite(options, suite)) ?? [];
  if (inDialog && keys.length > 0) return keys;
  const suites = offered.map(({ suite }) => suite);
  for (const suite of new Set(
    options.noNewSuites && suites.length > 0 ? suites : [...suites, ...OFFERED_SUITES],
  )) {
    if (!allowsSuite(options, suite) || keys.some((key) => key.suite === suite)) continue;
    keys.push({ tag: Math.max(0, ...keys.map(({ tag }) => tag)) + 1, suite, key: newKey(random, suite) });
  }
  if (keys.length > 0) return keys;
  throw new Refusal('invalid', `The SDES options allow none of Weir's suites: ${SUITES.join(', ')}.`);
}
