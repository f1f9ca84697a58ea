import { hash } from 'node:crypto';
import { Refusal } from '../base/refusal.ts';
import type { TransportDescription } from '../transport/description.ts';
import { agree } from './agree.ts';
import type { Negotiation, NegotiationContext, Security } from './context.ts';
import { describeAgreement, localTransport } from './describe.ts';
import type { PriorState } from './pair-line.ts';
import { isLive, type LocalDescription, type LocalMedia, type RemoteDescription } from './sdp/model.ts';
import { formatSdp } from './sdp/write.ts';
import { chooseAddresses, familyOf, withAddress } from './transport/addresses.ts';
import { MAX_TRANSPORTS } from './transport/agree-transports.ts';
import { usesDtls } from './transport/security.ts';

// The steps of the offer/answer exchange (RFC 3264). Each returns the next state, or throws a `Refusal`.

export function isNew({ agreed, pending }: Negotiation): boolean {
  return !agreed && !pending;
}

/** Weir's latest description: its pending offer, or else its side of the last exchange. */
export function latest({ agreed, pending }: Negotiation): LocalDescription {
  return pending ?? agreed ?? { lines: [], bundles: [], mixedExtensions: false };
}

/** Answers the peer's offer. A pending offer of Weir's is cancelled. */
export function takeOffer(
  state: Negotiation,
  remote: RemoteDescription,
  context: NegotiationContext,
): Negotiation {
  const agreement = agree(remote, priorState(state, state.agreed ?? state.pending, false), context);
  const next = withIdentity(state, agreement.security, context);
  const leg = { ...next.leg, kind: agreement.security, ...describeAgreement(agreement, next, false) };
  const origin = { ...next.origin, ...chooseAddresses(state, { ...context, family: familyOf(leg.links) }) };
  const settled = { pending: undefined, answered: undefined, awaitingAnswer: false };
  return withVersion({ ...next, ...settled, origin, leg, agreed: agreement.local });
}

/** Makes Weir's first answer, which has not been sent, another server's. Only its addresses depend on the server. */
export function answerElsewhere(state: Negotiation, context: NegotiationContext): Negotiation {
  const links = state.leg.links.map(({ address: _, ...link }) => link);
  const blank = { ...state, origin: { ...state.origin, address: context.address, version: 0 } };
  const origin = { ...blank.origin, ...chooseAddresses(blank, { ...context, family: familyOf(links) }) };
  return withAddress(
    withVersion({ ...state, origin, leg: { ...state.leg, links }, digest: undefined }),
    context,
  );
}

/**
 * Records Weir's offer. What was agreed stays in force until the answer; only the new transports are opened.
 */
export function takeOwnOffer(
  state: Negotiation,
  security: Security,
  offer: LocalDescription,
  context: NegotiationContext,
): Negotiation {
  if (new Set(linesOf(offer).map(({ link }) => link)).size > MAX_TRANSPORTS) {
    throw new Refusal('invalid', `Weir's offer would need more than ${MAX_TRANSPORTS} transports`);
  }
  const next = withIdentity(state, security, context);
  const inUse = state.leg.links.filter(({ id }) => linesOf(state.agreed).some(({ link }) => link === id));
  const links = [...inUse, ...missingTransports(linesOf(offer), inUse, next)];
  const leg = { ...next.leg, kind: state.agreed ? state.leg.kind : security, links };
  return withVersion({ ...next, leg, pending: offer, answered: undefined, awaitingAnswer: true });
}

/**
 * Applies an answer to Weir's latest offer. In SIP one offer may get several, from early media or a fork
 * (RFC 3261 §13.2.2.4). Each is checked against the whole offer, and replaces the answer before it.
 */
export function takeAnswer(
  state: Negotiation,
  remote: RemoteDescription,
  context: NegotiationContext,
): Negotiation {
  const offer = state.pending ?? state.answered;
  if (!offer) throw new Refusal('conflict', 'sdp is an answer, but no offer is pending');
  const agreement = agree(remote, priorState(state, offer, true), context);
  const parts = describeAgreement(agreement, state, true);
  const closed = parts.links.find(
    ({ id, port }) => port === 'own' && !state.leg.links.some((l) => l.id === id),
  );
  if (closed) {
    throw new Refusal(
      'conflict',
      'an earlier answer accepted BUNDLE, and the other ports were closed; offer again',
    );
  }
  // A later answer may accept an m-line that this one rejects, so the offered port stays open.
  const bundled = offer.bundles.flat();
  const unbundled = linesOf(offer).filter(({ mid, ice }) => !ice && !bundled.includes(mid ?? ''));
  const links = [...parts.links, ...missingTransports(unbundled, parts.links, state)];
  const leg = { ...state.leg, ...parts, kind: agreement.security, links };
  return {
    ...state,
    leg,
    agreed: agreement.local,
    pending: undefined,
    answered: offer,
    awaitingAnswer: false,
  };
}

function linesOf(description: LocalDescription | undefined): LocalMedia[] {
  return description?.lines.filter(isLive) ?? [];
}

function priorState(state: Negotiation, local: LocalDescription | undefined, isAnswer: boolean): PriorState {
  const security = isNew(state) ? undefined : state.leg.kind;
  return { isAnswer, local, security, links: state.leg.links, sharedPort: state.settings.port === 'shared' };
}

/** Describes the transports that `lines` use and that are not among `open`. */
function missingTransports(
  lines: LocalMedia[],
  open: TransportDescription[],
  state: Negotiation,
): TransportDescription[] {
  const ids = new Set(lines.map(({ link }) => link).filter((link) => open.every(({ id }) => id !== link)));
  return [...ids].map((id) =>
    localTransport(lines.filter(({ link }) => link === id) as [LocalMedia, ...LocalMedia[]], state),
  );
}

/** Sets the address and the certificate that Weir's next offer or answer names. */
function withIdentity(state: Negotiation, security: Security, context: NegotiationContext): Negotiation {
  const dtls = state.dtls ?? (usesDtls(security) ? context.dtls : undefined);
  const origin = { ...state.origin, ...chooseAddresses(state, context), fingerprint: dtls?.fingerprint };
  return { ...state, dtls, origin, direct: undefined };
}

/**
 * Raises the `o=` version if Weir's new description differs from the last that it sent, and only then
 * (RFC 3264 §8). A session timer's refresh so gets the same SDP back (RFC 4028 §7.4).
 */
function withVersion(state: Negotiation): Negotiation {
  // The real ports are not known yet, but they change only with a transport's id or its rtcp-mux.
  const ports = state.leg.links.map(({ id, rtcpMux }, index) => [
    id,
    { port: 2 * index, rtcpPort: rtcpMux ? 2 * index : 2 * index + 1 },
  ]);
  const sdp = formatSdp(latest(state), { ...state.origin, version: 0 }, Object.fromEntries(ports));
  const ids = linesOf(latest(state)).map(({ link }) => link);
  const digest = hash('sha256', `${ids} ${sdp}`, 'base64');
  if (digest === state.digest) return state;
  return { ...state, digest, origin: { ...state.origin, version: state.origin.version + 1 } };
}
