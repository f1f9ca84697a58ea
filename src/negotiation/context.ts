import type { Random } from '../base/random.ts';
import type { LegDescription } from '../leg/description.ts';
import type { TransportDescription } from '../transport/description.ts';
import type { Identity } from '../transport/dtls/identity.ts';
import type { NegotiationRequest } from './request.ts';
import type { LocalDescription } from './sdp/model.ts';
import type { Origin } from './sdp/write.ts';

export type Mode = 'translator' | 'sfu' | 'mixer';
export type Security = LegDescription['kind'];

/** Where a server can be reached: the announced address of each network, and its port for ICE over TCP. */
export interface Reach {
  networks: readonly { name?: string; announce: string }[];
  tcpPort?: number;
}

export interface NegotiationContext {
  mode: Mode;
  /** The address written in SDP, unless `reach` has a better one for the leg. */
  address: string;
  reach?: Reach;
  /** The family of the peer's address, where it is known. */
  family?: 4 | 6;
  /** Whether the native addon is loaded. SRTP and ECN need it. */
  native: boolean;
  /** The server's DTLS certificate and key. WebRTC legs need them. */
  dtls?: Identity;
  /** SRTP keys are drawn from it, so it must be `systemRandom` outside a simulation. */
  random: Random;
  /**
   * The room's other legs. They decide which SSRC prefixes are free, and which codec an answer leads with.
   */
  others: readonly Negotiation[];
  /** The room's `codecs` option: the names of the codecs that it accepts, in order of preference. */
  codecs?: readonly string[];
  /**
   * Whether the caller has settled the media with the other party, so that an answer must not reorder or
   * replace it.
   */
  isRelayed?: boolean;
}

/** What decides which codecs a room accepts. */
export type RoomCodecs = Pick<NegotiationContext, 'mode' | 'codecs'>;

/**
 * The offer/answer state of one leg. It is a plain value that is stored as JSON and never mutated, so its
 * field names are fixed. It holds keys, and must not be shown to clients.
 */
export interface Negotiation {
  /** What the media worker runs: the last agreement, plus the transports that a pending offer needs. */
  leg: Omit<LegDescription, 'id' | 'options'>;
  /** Whether Weir's latest SDP is an offer that has not been answered. */
  awaitingAnswer: boolean;
  origin: Origin;
  settings: TransportSettings;
  /**
   * Stored with the leg, so that after a restart it still has the certificate whose fingerprint it
   * signalled.
   */
  dtls?: Identity;
  /** Weir's side of the last completed exchange. */
  agreed?: LocalDescription;
  /** Weir's offer, until it is answered. */
  pending?: LocalDescription;
  /** Weir's offer from its first answer until the next offer, in case another answer comes. */
  answered?: LocalDescription;
  /** A hash of the last SDP that Weir sent, without its version. */
  digest?: string;
  /** For a leg made from `codecs`: what was asked, and the SDP that a player opens to receive. */
  direct?: { request: DirectRequest; playerSdp?: string };
}

/**
 * The transport fields of the request. Without `latch`, the policy depends on whether an address is known.
 */
export type TransportSettings = Pick<TransportDescription, 'port' | 'latchFrom' | 'roams'> &
  Partial<Pick<TransportDescription, 'latch'>> & { interface?: string };

export type DirectRequest = Pick<NegotiationRequest, 'remote' | 'direction' | 'ptime'> &
  Required<Pick<NegotiationRequest, 'codecs'>>;
