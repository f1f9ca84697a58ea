import { createHash } from 'node:crypto';
import type { LegOptions } from '../../../leg/options.ts';
import type { LegRecord, RoomRecord } from '../../service/records.ts';
import type { SdpOptions } from '../protocol/options.ts';

/** An offer or answer as its sender gave it. */
export interface Signalled {
  tag: string;
  sdp: string;
  options: SdpOptions;
}

/**
 * What ng knows of the party on one leg. It is stored with the leg as JSON, so the field names are fixed. A
 * call has no other state than its parties', and so survives whatever its legs survive.
 */
export interface PartyState {
  callId: string;
  /** The party's SIP tag. A callee has none until it answers. */
  tag?: string;
  /** The Via branch under which the party was first sent an offer. */
  viaBranch?: string;
  label?: string;
  /**
   * The id of the leg that the party is in a dialog with. Every branch of a forked call names the caller, and
   * the caller names the branch that answered last, or none before any has.
   */
  peer?: string;
  /** The latest offer that the party was sent, and the id of the offerer's leg. */
  offer?: Signalled & { leg: string };
  /** The answers to that offer, the latest last. There are several if a fork's phones share this leg. */
  answers?: Signalled[];
  /** The SDP that the party was last given. */
  sent?: string;
  /** When the latest offer or answer passed, in ms since the epoch. */
  signalledAt: number;
  /** Whether `block media` has silenced this party, and whether it has silenced the whole call. */
  blocked?: { party?: boolean; call?: boolean };
  /** When a delayed `delete` ends the party, in ms since the epoch. */
  deleteAt?: number;
}

export type Party = LegRecord & { readonly signalling: PartyState };

/** Names a call's room, or its leg in a `mixer` room. The Call-ID stays readable if an id can hold it. */
export function idOfCall(callId: string): string {
  if (/^[\w+.@:-]{1,61}$/.test(callId)) return `ng-${callId}`;
  const hash = createHash('sha256').update(callId).digest('hex').slice(0, 32);
  return `ng-${callId.slice(0, 28).replace(/[^\w+.@:-]/g, '_')}~${hash}`;
}

export function isParty(leg: LegRecord | undefined): leg is Party {
  return leg?.signalling !== undefined;
}

/** The parties of the call in a room. A leg that the REST API added is none of them. */
export function partiesOf(room: RoomRecord | undefined): Party[] {
  return room?.id.startsWith('ng-') ? [...room.legs.values()].filter(isParty) : [];
}

export function withTag(parties: Party[], tag: string | undefined): Party | undefined {
  if (tag === undefined) return undefined;
  return (
    parties.find(({ signalling }) => signalling.tag === tag) ??
    parties.find(({ signalling }) => signalling.answers?.some((answer) => answer.tag === tag))
  );
}

export function withBranch(parties: Party[], viaBranch: string | undefined): Party | undefined {
  return viaBranch === undefined
    ? undefined
    : parties.find(({ signalling }) => signalling.viaBranch === viaBranch);
}

/** The parties that `party` has a dialog with. A caller has one for each branch of a fork. */
export function counterpartsOf(parties: Party[], party: Party): Party[] {
  return parties.filter(({ id, signalling }) => signalling.peer === party.id || id === party.signalling.peer);
}

/** The leg options that follow from a party's state. */
export function optionsOf({ label, tag, blocked }: Partial<PartyState>): LegOptions {
  return {
    name: (label ?? tag)?.slice(0, 200),
    ...(blocked && { mute: Boolean(blocked.party || blocked.call) }),
  };
}
