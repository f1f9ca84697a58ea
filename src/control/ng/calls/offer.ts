import { Refusal } from '../../../base/refusal.ts';
import type { Negotiation } from '../../../negotiation/index.ts';
import { freeName } from '../../../negotiation/names.ts';
import type { LocalDescription } from '../../../negotiation/sdp/model.ts';
import { familyOf } from '../../../negotiation/transport/addresses.ts';
import type { NewLeg } from '../../schemas.ts';
import type { Extras } from '../../service/legs.ts';
import type { LegRecord } from '../../service/records.ts';
import { ignoreRefusal } from '../../service/records.ts';
import { required } from '../protocol/request.ts';
import { buildOffer } from '../sdp/offer.ts';
import { writeOutgoing } from '../sdp/outgoing.ts';
import { needsNoRelay, type PartySdp, readPartySdp } from '../sdp/party-sdp.ts';
import { chooseTransport } from '../sdp/transport.ts';
import type { Call } from './call.ts';
import { isWebRtc, legRequest, offersWebRtc } from './leg-request.ts';
import { checkFamily, chooseInterfaces } from './networks.ts';
import { counterpartsOf, optionsOf, type Party, type PartyState, withBranch, withTag } from './party.ts';

/** The most legs of one call: a caller, and the branches of its forks. */
const MAX_PARTIES = 33;
/** In seconds: how long a call's room outlives its last leg. */
const EMPTY_TIMEOUT = 1;
/** An address block from which no packet comes. */
const NOBODY = '0.0.0.0/32';

/**
 * Passes an offer on, and returns the SDP for its recipient. The first offer opens the call's room with a leg
 * for each party. A re-offer changes the sender's leg only once it is answered, so a refused one disturbs
 * nothing.
 */
export async function offer(call: Call): Promise<string> {
  const { request, service, roomId } = call;
  const tag = required(request.fromTag, 'from-tag');
  const source = readPartySdp(required(request.sdp, 'sdp'), request.options);
  if (needsNoRelay(source)) return source.text;
  const known = call.parties;
  const isNewRoom = !service.rooms.find(roomId);
  if (isNewRoom) await service.rooms.create({ id: roomId, mode: 'translator', emptyTimeout: EMPTY_TIMEOUT });
  else if (service.rooms.record(roomId).description.mode !== 'translator') {
    throw new Refusal('conflict', `The call's room "${roomId}" exists, and is not a translator.`);
  }
  try {
    return await new Offering(call, tag, source).run();
  } catch (error) {
    const added = call.parties.filter(({ id }) => !known.some((party) => party.id === id));
    const undo = isNewRoom
      ? [service.rooms.delete(roomId)]
      : added.map(({ id }) => service.legs.delete(roomId, id));
    await Promise.all(undo).catch(ignoreRefusal);
    throw error;
  }
}

/** The steps of one offer. */
class Offering {
  private readonly sender: Party | undefined;
  private readonly recipient: Party | undefined;
  private readonly senderId: string;
  private readonly recipientId: string;
  /** The interfaces for the sender's leg and for the recipient's, if they have to be opened. */
  private readonly interfaces: (string | undefined)[];
  /** The state that every party of the call has after this offer, unless it has its own. */
  private readonly common: PartyState;

  constructor(
    private readonly call: Call,
    private readonly tag: string,
    private readonly source: PartySdp,
  ) {
    const { parties, callId } = call;
    this.sender = withTag(parties, tag);
    this.recipient = findRecipient(parties, this.sender, call.request);
    if (parties.length + Number(!this.sender) + Number(!this.recipient) > MAX_PARTIES) {
      throw new Refusal('invalid', `A call may have at most ${MAX_PARTIES} parties and branches.`);
    }
    this.interfaces = chooseInterfaces(call);
    for (const [index, party] of [this.sender, this.recipient].entries()) {
      if (party) this.interfaces[index] = party.negotiation.settings.interface;
    }
    checkFamily(call, this.interfaces[1]);
    const taken = [...(call.service.rooms.find(call.roomId)?.legs.keys() ?? [])];
    this.senderId = this.sender?.id ?? freeName('party-', 1, taken);
    this.recipientId = this.recipient?.id ?? freeName('party-', 1, [...taken, this.senderId]);
    const isBlocked = parties.some(({ signalling }) => signalling.blocked?.call);
    this.common = { callId, signalledAt: Date.now(), ...(isBlocked && { blocked: { call: true } }) };
  }

  async run(): Promise<string> {
    const sender = await this.takeFromSender();
    await this.sendToRecipient(sender);
    return this.call.party(this.recipientId).signalling.sent as string;
  }

  /** Returns the sender's negotiation as it would be if the recipient accepted the whole offer. */
  private async takeFromSender(): Promise<Negotiation> {
    const { call, sender, source, tag } = this;
    const { legs, rooms } = call.service;
    const { options } = call.request;
    const keepsLeg = sender !== undefined && offersWebRtc(source.description, sender) === isWebRtc(sender);
    const change = legRequest(source, source.description, options, keepsLeg ? sender : undefined);

    if (keepsLeg && sender.signalling.peer !== undefined) {
      const negotiation = legs.checkUpdate(rooms.record(call.roomId), sender, {
        ...change,
        sdpType: 'offer',
      });
      if (sender.signalling.deleteAt) await call.amend(sender, { deleteAt: undefined });
      return negotiation;
    }
    // Until it is answered, the caller's leg takes its whole offer and hears every branch, for early media.
    const state = this.stateOf(sender, { tag, label: options.label ?? sender?.signalling.label });
    const branches = sender ? counterpartsOf(call.parties, sender).map(({ id }) => id) : [];
    const subscribe = [...new Set([...branches, this.recipientId])];
    const fields = {
      ...change,
      // The caller has not been told its port, so whoever sends there yet is a stranger.
      ...(change.latch === 'nat' && { latchFrom: NOBODY }),
      ...optionsOf(state),
      subscribe,
      idleTimeout: call.mediaTimeout,
      annotate: () => state,
    };
    if (keepsLeg) await legs.apply(call.roomId, this.senderId, { ...fields, sdpType: 'offer' });
    else await this.open(this.senderId, sender, { ...fields, interface: this.interfaces[0] });
    return call.party(this.senderId).negotiation;
  }

  private async sendToRecipient(sender: Negotiation): Promise<void> {
    const { call, recipient, source, senderId } = this;
    const { options, toTag, viaBranch, warnings } = call.request;
    const senderBefore = this.sender?.signalling.peer === undefined ? undefined : this.sender.negotiation;
    const transport = chooseTransport(options, sender, senderBefore, recipient?.negotiation, warnings);
    const { security } = transport;
    const kept = (security === 'webrtc') === isWebRtc(recipient) ? recipient : undefined;
    const relayed = {
      source: source.description,
      options,
      transport,
      acceptable: sender.agreed as LocalDescription,
      agreed: { sender: senderBefore?.agreed, recipient: kept?.negotiation.agreed },
      inDialog: toTag !== undefined,
      warnings,
    };
    const state = this.stateOf(recipient, {
      tag: toTag ?? recipient?.signalling.tag,
      viaBranch: recipient?.signalling.viaBranch ?? (toTag === undefined ? viaBranch : undefined),
      peer: recipient?.signalling.peer ?? senderId,
      offer: { leg: senderId, tag: this.tag, sdp: source.text, options },
      answers: undefined,
    });
    const fields: Extras = {
      // By default a new recipient is offered the sender's address family, if its interface has that.
      family: options.family ?? (kept ? undefined : familyOf(sender.leg.links)),
      buildOffer: (last, context) => ({ security, offer: buildOffer(relayed, last, context) }),
      annotate: (leg: LegRecord): PartyState => {
        const own = leg.negotiation.pending as LocalDescription;
        return { ...state, sent: writeOutgoing({ source, options, own, leg, previous: state.sent }) };
      },
    };
    const request = { offer: {}, ...optionsOf(state), ...fields };
    if (kept) {
      await call.service.legs.apply(call.roomId, kept.id, request);
      return;
    }
    // A new leg takes early media from any source. It is sent nothing until it is answered, so that a
    // stranger who finds its port overhears nothing.
    const latch = security === 'webrtc' ? undefined : 'nat';
    await this.open(this.recipientId, recipient, {
      ...request,
      interface: this.interfaces[1],
      latch,
      subscribe: [],
      idleTimeout: call.mediaTimeout,
    });
  }

  private stateOf(party: Party | undefined, change: Partial<PartyState>): PartyState {
    const { signalledAt } = this.common;
    return { ...this.common, ...party?.signalling, ...change, signalledAt, deleteAt: undefined };
  }

  /** Opens a leg. It replaces the party's `previous` one, which cannot change to WebRTC or away from it. */
  private async open(id: string, previous: Party | undefined, fields: NewLeg & Extras): Promise<void> {
    const { service, roomId } = this.call;
    if (previous) await service.legs.delete(roomId, id);
    await service.legs.open(roomId, { ...fields, id });
  }
}

/**
 * Finds the party that an offer is for. Undefined means that it is for a new one, such as a fork's next
 * branch.
 */
function findRecipient(
  parties: Party[],
  sender: Party | undefined,
  { toTag, viaBranch }: Call['request'],
): Party | undefined {
  const others = parties.filter((party) => party !== sender);
  const named = withTag(others, toTag);
  if (named || !sender) return named;
  const counterparts = counterpartsOf(others, sender);
  const branch = withBranch(counterparts, viaBranch);
  if (branch) return branch;
  if (viaBranch !== undefined && toTag === undefined) {
    return counterparts.find(({ signalling }) => !signalling.viaBranch && !signalling.tag);
  }
  return counterparts.find(({ id }) => id === sender.signalling.peer) ?? counterparts.at(-1);
}
