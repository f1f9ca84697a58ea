import type { Format } from '../../../leg/description.ts';
import type { ExtendedSequence, Ssrc } from '../../../wire/numbers.ts';
import type { PauseMessage } from '../messages.ts';
import type { PausePeer } from '../peer.ts';
import type { TmmbrLimits } from '../tmmbr-limits.ts';

export type GateState = 'playing' | 'pausing' | 'paused' | 'local-paused';

export interface GatedRoute {
  /** As the leg knows it. */
  readonly ssrc: Ssrc;
  readonly format: Format;
  /** Of the last packet sent to the leg. */
  readonly lastSequence: ExtendedSequence;
  /** The gate's `state` or `wanted` has changed. */
  onGateChange(): void;
}

/** A gate, as its responder sees it. */
export interface Gate {
  readonly peer: PausePeer;
  readonly route: GatedRoute;
  readonly state: GateState;
  readonly bounds: TmmbrLimits | undefined;
  /** Takes in a change of the responder's `demand`. */
  update(): void;
  /** Forgets every request to pause, in RTCP or through the API. */
  release(): void;
}

/** The media sender's half of one dialect: takes the leg's requests for a route, and answers them. */
export interface Responder {
  /** What the leg's requests add up to. */
  readonly demand: 'playing' | 'pausing' | 'paused';
  /** Returns false if the message is not a request that was agreed on. */
  receive(message: PauseMessage): boolean;
  /** Returns `demand` to playing. */
  forget(): void;
  /** The local pause is about to end. */
  localPauseEnding?(): void;
  stateChanged?(previous: GateState): void;
  memberJoined(): void;
  memberLeft(ssrc: Ssrc): void;
  close?(): void;
}

export function isSilent(state: GateState): boolean {
  return state === 'paused' || state === 'local-paused';
}
