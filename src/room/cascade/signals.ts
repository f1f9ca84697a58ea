import type { LegDescription } from '../../leg/description.ts';
import type { LeaveReason } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { FlowId } from './flow-ids.ts';

/** Facts about a stream that the other relay needs even while it gets none of the stream's packets. */
export interface FlowStatus {
  /** Whether the sender has paused by itself, or the stream is muted or shed on the way. */
  pausedBySender: boolean;
  /** The picture's size, which orders simulcast layers; 0 if unknown. */
  pixels: number;
}

/** Announces a stream that the other relay may ask for. */
export interface Offer extends FlowStatus {
  type: 'offer';
  flow: FlowId;
  leg: string;
  mid: string;
  rid: string | undefined;
  ssrc: Ssrc;
  payloadType: number;
  /** Whether packets follow without being asked for. A new stream's do, so that its first key frame arrives. */
  flowing: boolean;
  /** RTCP with the sender's SDES and clock, in base64. */
  report: string;
}

/** Of two announcements, the one with the higher term holds, or else the one with the greater leg id. */
export interface ActiveSpeaker {
  type: 'speaker';
  leg: string;
  term: number;
}

/**
 * The control messages of a trunk. Relays of different versions exchange them during an upgrade, so a type
 * or field is never renamed, and an unknown one is ignored.
 */
export type Signal =
  | { type: 'leg'; description: LegDescription }
  | { type: 'left'; leg: string }
  | Offer
  | ({ type: 'status'; flow: FlowId } & FlowStatus)
  /** Asks for an offered stream's packets to start or stop. */
  | { type: 'wish'; flow: FlowId; wanted: boolean }
  /** The stream has ended. `text` is the reason in its BYE, in base64. */
  | { type: 'retract'; flow: FlowId; reason: LeaveReason; text?: string }
  | ActiveSpeaker;
