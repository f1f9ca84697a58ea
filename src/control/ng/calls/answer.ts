import { Refusal } from '../../../base/refusal.ts';
import type { LocalDescription } from '../../../negotiation/sdp/model.ts';
import type { LegRecord } from '../../service/records.ts';
import { quote, required } from '../protocol/request.ts';
import { completeAnswer, narrowOffer, withAnswerersWishes } from '../sdp/answer.ts';
import { writeOutgoing } from '../sdp/outgoing.ts';
import { needsNoRelay, type PartySdp, readPartySdp } from '../sdp/party-sdp.ts';
import { checkAnswerTransport } from '../sdp/transport.ts';
import type { Call } from './call.ts';
import { legRequest } from './leg-request.ts';
import { checkAnswerFamily } from './networks.ts';
import { optionsOf, type Party, type PartyState, type Signalled, withBranch, withTag } from './party.ts';

/** How many phones' answers one leg remembers. */
const MAX_ANSWERS = 16;

/**
 * Passes an answer back, and returns the SDP for the offerer. An offer may be answered many times: the last
 * wins.
 */
export async function answer(call: Call): Promise<string> {
  const { fromTag, toTag, viaBranch, sdp, options } = call.request;
  let [offerTag, tag] = [required(fromTag, 'from-tag'), required(toTag, 'to-tag')];
  const source = readPartySdp(required(sdp, 'sdp'), options);
  if (needsNoRelay(source)) return source.text;
  const parties = call.existing();
  // Some scripts give the tags of a call's first answer the other way round.
  if (!withTag(parties, offerTag) && withTag(parties, tag)) [offerTag, tag] = [tag, offerTag];
  const answered = { tag, sdp: source.text, options };
  const offered = parties.filter(({ signalling }) => signalling.offer?.tag === offerTag);
  const answerer =
    withTag(offered, tag) ??
    withBranch(offered, viaBranch) ??
    offered.find(({ signalling }) => signalling.tag === undefined) ??
    offered.at(-1);
  if (!answerer) throw new Refusal('not-found', `The call has no offer from the tag ${quote(offerTag)}.`);
  const others = answerer.signalling.answers?.filter((other) => other.tag !== tag) ?? [];
  return takeAnswer(call, answerer, [...others, answered].slice(-MAX_ANSWERS), source);
}

/** Puts the last of `answers` in force on the answerer's leg and on the offerer's, and connects the two. */
export async function takeAnswer(
  call: Call,
  answerer: Party,
  answers: Signalled[],
  parsed?: PartySdp,
): Promise<string> {
  const { legs, rooms } = call.service;
  const offered = answerer.signalling.offer as NonNullable<PartyState['offer']>;
  const { tag, sdp, options } = answers.at(-1) as Signalled;
  const offerer = call.party(offered.leg);
  const source = parsed ?? readPartySdp(sdp, options);
  const offerSdp = readPartySdp(offered.sdp, {
    ...offered.options,
    ...(options.rejectRtcpMux && { rejectRtcpMux: true }),
  });
  const relayed = {
    offer: offerSdp.description,
    offerOptions: offered.options,
    answer: source.description,
    options,
  };

  // Both legs are negotiated before either is changed, so that a refused answer leaves the call as it was.
  const room = rooms.record(call.roomId);
  const toAnswerer = {
    ...legRequest(source, completeAnswer(relayed), options, answerer),
    sdpType: 'answer' as const,
  };
  const ofAnswerer = legs.checkUpdate(room, answerer, toAnswerer);
  const narrowed = narrowOffer(relayed, ofAnswerer.agreed as LocalDescription);
  const toOfferer = {
    ...legRequest(offerSdp, narrowed, offered.options, offerer),
    sdpType: 'offer' as const,
  };
  const ofOfferer = legs.checkUpdate(room, offerer, toOfferer);
  checkAnswerTransport(options, ofOfferer, call.request.warnings);
  checkAnswerFamily(call, offerer);

  const idleTimeout = call.idleTimeoutFor(narrowed);
  const settled = { signalledAt: Date.now(), deleteAt: undefined };
  const answererState: PartyState = {
    ...answerer.signalling,
    ...settled,
    tag,
    label: options.label ?? answerer.signalling.label,
    peer: offerer.id,
    answers,
  };
  const offererState: PartyState = {
    ...offerer.signalling,
    ...settled,
    tag: offered.tag,
    label: offered.options.label ?? offerer.signalling.label,
    peer: answerer.id,
    offer: undefined,
    answers: undefined,
  };
  const annotate = (leg: LegRecord): PartyState => {
    const own = withAnswerersWishes(leg.negotiation.agreed as LocalDescription, relayed);
    return {
      ...offererState,
      sent: writeOutgoing({ source, options, own, leg, previous: offererState.sent }),
    };
  };

  await disconnectOthers(call, [offerer.id, answerer.id]);
  await legs.apply(call.roomId, answerer.id, {
    ...toAnswerer,
    checked: { leg: answerer, negotiation: ofAnswerer },
    ...optionsOf(answererState),
    subscribe: [offerer.id],
    idleTimeout,
    annotate: () => answererState,
  });
  await legs.apply(call.roomId, offerer.id, {
    ...toOfferer,
    checked: { leg: offerer, negotiation: ofOfferer },
    ...optionsOf(offererState),
    subscribe: [answerer.id],
    idleTimeout,
    annotate,
  });
  return call.party(offerer.id).signalling.sent as string;
}

/**
 * Stops the media to any other party that hears one of the `pair`, such as a branch that answered earlier.
 */
async function disconnectOthers(call: Call, pair: string[]): Promise<void> {
  for (const party of call.parties) {
    const { subscribe = [] } = party.options;
    if (pair.includes(party.id) || !pair.some((id) => subscribe.includes(id))) continue;
    await call.amend(party, {}, { subscribe: [], idleTimeout: call.mediaTimeout });
  }
}
