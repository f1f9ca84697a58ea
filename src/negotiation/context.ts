import type { Random } from '../base/random.ts';
import type { LegDescription } from '../leg/description.ts';
import type { TransportDescription } from '../transport/description.ts';
import type { Identity } from '../transport/dtls/identity.ts';
import type { NegotiationRequest } from './request.ts';
import type { LocalDescription } from './sdp/model.ts';
import type { Origin } from './sdp/write.ts';

export type Mode = 'translator' | 'sfu' | 'mixer';
export type Security = LegDescription['kind'];

export interface NegotiationContext {
  mode: Mode;
  /** The address written in SDP. */
  address: string;
  /** Whether the addon is loaded. */
  native: boolean;
  /** Needed for WebRTC legs. */
  dtls?: Identity;
  /** Draws keys, so it must be `systemRandom` outside a simulation. */
  random: Random;
  /** The room's other legs, from which the SSRC prefixes in use are derived. */
  others: readonly Negotiation[];
}

/** All that is known of one leg's negotiation: a plain value, never mutated. It holds keys, so never show it. */
export interface Negotiation {
  /** What is in force, plus the links that a pending offer needs. */
  leg: Omit<LegDescription, 'id' | 'options'>;
  /** Whether the SDP to show is an offer. */
  awaitingAnswer: boolean;
  origin: Origin;
  settings: TransportSettings;
  /** Kept, so that a restored leg still has the certificate that its peer was told of. */
  dtls?: Identity;
  /** Weir's side of the last completed exchange. */
  agreed?: LocalDescription;
  /** Weir's offer, until it is answered. */
  pending?: LocalDescription;
  /** For a leg made from `codecs`: what was asked, and the SDP that a player opens to receive. */
  direct?: { request: DirectRequest; playerSdp?: string };
}

/** As the caller chose them; an absent `latch` depends on whether there is an address. */
export type TransportSettings = Pick<TransportDescription, 'port' | 'latchFrom'> &
  Partial<Pick<TransportDescription, 'latch'>>;

export type DirectRequest = Pick<NegotiationRequest, 'remote' | 'direction' | 'ptime'> &
  Required<Pick<NegotiationRequest, 'codecs'>>;
