import { randomBits } from '../base/random.ts';
import { Refusal } from '../base/refusal.ts';
import type { LocalPorts } from '../transport/description.ts';
import type { DirectRequest, Negotiation, NegotiationContext, Security } from './context.ts';
import { endpointSdp, withFfmpegDefault } from './direct.ts';
import { isNew, latest, takeAnswer, takeOffer, takeOwnOffer } from './exchange.ts';
import { withEarlyMedia } from './offer/early-media.ts';
import { makeOffer } from './offer/make-offer.ts';
import type { NegotiationRequest, RenegotiationRequest } from './request.ts';
import { isLive, isRtp, type LocalDescription, type RemoteDescription, receives } from './sdp/model.ts';
import { readSdp } from './sdp/read.ts';
import { formatSdp, portsOf } from './sdp/write.ts';
import { familyOf, withAddress } from './transport/addresses.ts';
import { randomBase64 } from './transport/security.ts';
import { applySettings, updateSettings } from './transport/settings.ts';

export type { Negotiation, NegotiationContext, Reach } from './context.ts';
export { answerElsewhere } from './exchange.ts';
export * from './request.ts';

/** For WHIP and WHEP, which are one-way: the direction that replaces `sendrecv` in the endpoint's offer. */
export interface Narrowing {
  oneWay?: 'sendonly' | 'recvonly';
}

/** For a caller that passes SDP from one leg to another, as ng does, and so prepares each side itself. */
export interface Prepared {
  /** With `offer`: the address family to offer, where the leg's interface has both. */
  family?: 4 | 6;
  /** Under `latch: nat`: whether any source of valid RTP takes the leg over, even without SRTP. */
  roams?: boolean;
  /** With `sdp`: the description to use in place of what `sdp` parses to. Its order of codecs is kept. */
  parsed?: RemoteDescription;
  /** With `offer`: builds Weir's offer from its previous description, in place of the usual rules. */
  buildOffer?: (
    last: LocalDescription | undefined,
    context: NegotiationContext,
  ) => { security: Security; offer: LocalDescription };
}

const CREATION_FIELDS = ['sdp', 'codecs', 'offer'] as const;
const DIRECT_FIELDS = ['codecs', 'remote', 'direction', 'ptime'] as const;

/** Negotiates a new leg from an offer, from `codecs`, or by making an offer. Throws a `Refusal`. */
export function negotiate(
  request: NegotiationRequest & Narrowing & Prepared,
  context: NegotiationContext,
): Negotiation {
  if (CREATION_FIELDS.every((way) => request[way] === undefined)) {
    throw new Refusal('invalid', 'a leg needs one of sdp, codecs and offer');
  }
  const cname = randomBase64(context.random, 12);
  const blank: Negotiation = {
    leg: { kind: 'plain', cname, links: [], sessions: [], sections: [] },
    origin: { sessionId: randomBits(context.random, 31), version: 0, address: context.address, cname },
    awaitingAnswer: false,
    settings: { port: request.port ?? 'own', interface: request.interface },
  };
  return renegotiate(blank, request, context);
}

/**
 * Applies a change to a leg, or throws a `Refusal`. Returns `previous` itself if the request has no media
 * field.
 */
export function renegotiate(
  previous: Negotiation,
  request: RenegotiationRequest & Narrowing & Prepared,
  context: NegotiationContext,
): Negotiation {
  const given = (field: keyof RenegotiationRequest) => request[field] !== undefined;
  if (CREATION_FIELDS.filter(given).length > 1)
    throw new Refusal('invalid', 'give only one of sdp, codecs and offer');
  if (given('sdpType') && !given('sdp')) throw new Refusal('invalid', 'sdpType needs sdp');
  if (![...CREATION_FIELDS, ...DIRECT_FIELDS, 'latch' as const, 'latchFrom' as const].some(given))
    return previous;

  let state = { ...previous, settings: updateSettings(previous.settings, request) };
  const directField = DIRECT_FIELDS.find(given);
  if (directField) {
    const earlier = previous.direct?.request;
    const codecs = request.codecs ?? earlier?.codecs;
    if (!codecs || given('sdp') || given('offer') || (!earlier && !isNew(previous))) {
      throw new Refusal('invalid', `${directField} applies only to a leg made from codecs`);
    }
    const { remote = earlier?.remote, direction = earlier?.direction, ptime = earlier?.ptime } = request;
    state = takeCodecs(state, { codecs, remote, direction, ptime }, context);
  } else if (request.sdp !== undefined) {
    const type = request.sdpType ?? (previous.pending ? 'answer' : 'offer');
    const remote = request.parsed ?? readSdp(request.sdp);
    for (const line of remote.lines) {
      if (isLive(line) && isRtp(line) && line.direction === 'sendrecv')
        line.direction = request.oneWay ?? 'sendrecv';
    }
    if (type === 'answer') state = takeAnswer(state, remote, context);
    else state = takeOffer(state, remote, { ...context, isRelayed: request.parsed !== undefined });
  } else if (request.offer) {
    const last = state.pending ?? state.agreed;
    const made =
      request.buildOffer?.(last, context) ?? makeOffer(request.offer, last, state.leg.kind, context);
    const family = request.family ?? familyOf(state.leg.links);
    state = takeOwnOffer(state, made.security, made.offer, { ...context, family });
  }
  return withAddress(withEarlyMedia(applySettings(state, request)), context);
}

/** The `sdp` of the reply: Weir's answer or offer, or what a player opens for a leg made from `codecs`. */
export function writeSdp(state: Negotiation, ports: Record<string, LocalPorts>): string {
  return state.direct?.playerSdp ?? formatSdp(latest(state), state.origin, ports);
}

/** Returns Weir's address and ports for the first m-line, and the video ports if they differ. */
export function localEndpoints(
  state: Negotiation,
  ports: Record<string, LocalPorts>,
): LocalPorts & { address: string; videoPort?: number; videoRtcpPort?: number } {
  const lines = latest(state).lines.filter(isLive);
  const first = lines[0]?.link ?? '';
  const video = lines.find(({ kind }) => kind === 'video')?.link ?? first;
  const local = { address: state.origin.address, ...portsOf(ports, first) };
  if (video === first) return local;
  const { port, rtcpPort } = portsOf(ports, video);
  return { ...local, videoPort: port, videoRtcpPort: rtcpPort };
}

function takeCodecs(state: Negotiation, request: DirectRequest, context: NegotiationContext): Negotiation {
  const sdp = endpointSdp(request, context, state.origin);
  const next = takeOffer(state, readSdp(sdp), { ...context, isRelayed: true });
  // A missing address is not a hold here: the transport learns one by latching.
  const send = receives(request.direction ?? 'sendrecv');
  const sections = next.leg.sections.map((section) => withFfmpegDefault({ ...section, send }));
  return { ...next, leg: { ...next.leg, sections }, direct: { request, playerSdp: request.remote && sdp } };
}
