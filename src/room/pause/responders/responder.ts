import type { PauseRequests } from '../../../leg/continuity/sent-history.ts';
import type { Format } from '../../../leg/description.ts';
import type { ExtendedSequence, Ssrc } from '../../../wire/numbers.ts';
import type { Limit, PauseMessage } from '../messages.ts';
import type { PausePeer } from '../peer.ts';

/** A responder's state, from which another can go on when the route is opened again. */
export type ResponderState = Pick<PauseRequests, 'paused' | 'pauseId' | 'pausers'>;

export type GateState = 'playing' | 'pausing' | 'paused' | 'local-paused';

export interface GatedRoute {
  /** The SSRC by which the leg knows the route. */
  readonly ssrc: Ssrc;
  readonly format: Format;
  /** The sequence number of the last packet sent to the leg. */
  readonly lastSequence: ExtendedSequence;
  /** Called when the gate's `state` or `wanted` has changed. */
  onGateChange(): void;
}

/** The parts of a `PauseGate` that its responder uses. */
export interface Gate {
  readonly peer: PausePeer;
  readonly route: GatedRoute;
  readonly state: GateState;
  readonly wanted: boolean;
  /** The bitrate limits that the leg has put on the route. */
  readonly limits: Limit[];
  /** Call this after the responder's `requested` has changed. */
  update(): void;
  /** Forgets every request to pause, in RTCP or through the API. */
  release(): void;
}

/** The media sender's side of one dialect. It takes the leg's requests for a route, and answers them. */
export interface Responder {
  /** The state that the leg's requests ask for. */
  readonly requested: 'playing' | 'pausing' | 'paused';
  /** Acts on a request. Returns false if it is of a kind that was not negotiated. */
  receive(message: PauseMessage): boolean;
  /** Returns `requested` to playing. */
  forget(): void;
  /** Called just before a local pause ends. */
  localPauseEnding?(): void;
  stateChanged?(previous: GateState): void;
  memberJoined(): void;
  memberLeft(ssrc: Ssrc): void;
  save(): ResponderState;
  close?(): void;
}

export function isSilent(state: GateState): boolean {
  return state === 'paused' || state === 'local-paused';
}
