import type { Random } from '../base/random.ts';
import type { LegDescription } from '../leg/description.ts';
import type { LocalPorts } from '../transport/description.ts';
import type { NegotiationRequest, RenegotiationRequest } from './request.ts';

export * from './request.ts';

export interface NegotiationContext {
  mode: 'translator' | 'sfu' | 'mixer';
  /** The address written in SDP. */
  address: string;
  /** Whether the addon is loaded. */
  native: boolean;
  /** Needed for WebRTC legs. `fingerprint` is SHA-256, in hex with colons. */
  dtls?: { certificate: string; privateKey: string; fingerprint: string };
  /** Draws keys, so it must be `systemRandom` outside a simulation. */
  random: Random;
  /** The room's other legs. */
  others: readonly Negotiation[];
}

/** A plain value, never mutated. It holds keys: store it, but never show it. */
export interface Negotiation {
  leg: Omit<LegDescription, 'id' | 'options'>;
  awaitingAnswer: boolean;
}

export declare function negotiate(request: NegotiationRequest, context: NegotiationContext): Negotiation;
export declare function renegotiate(
  previous: Negotiation,
  request: RenegotiationRequest,
  context: NegotiationContext,
): Negotiation;
export declare function writeSdp(state: Negotiation, ports: Record<string, LocalPorts>): string;
export declare function localEndpoints(
  state: Negotiation,
  ports: Record<string, LocalPorts>,
): LocalPorts & { address: string; videoPort?: number; videoRtcpPort?: number };
