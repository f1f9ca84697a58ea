import type { Format } from '../../../leg/description.ts';
import type { Ssrc } from '../../../wire/numbers.ts';
import type { PauseMessage } from '../messages.ts';

export type Goal = 'pause' | 'resume';

export interface RequestedStream {
  /** The stream's SSRC on its sender's leg. */
  readonly ssrc: Ssrc;
  readonly format: Format;
}

/** What Weir had asked of the same SSRC before a hold, a timeout or a restart. */
export interface EarlierRequests {
  /** The PauseID, or the draft's sequence number. */
  readonly pauseId: number | undefined;
  /** Whether the sender may still be paused. */
  readonly paused: boolean;
}

/** What a message means to the receiver of a stream, in any dialect. */
export type Answer =
  /** The sender has paused, because Weir asked. */
  | 'paused'
  /** The sender has paused for a reason of its own, or refuses to resume. */
  | 'sender-paused'
  | 'resumed'
  /** The sender will not pause now, or another receiver objects. */
  | 'pause-refused'
  /** The request had the wrong PauseID, and the next will have the right one. */
  | 'corrected'
  /** Another receiver has asked for a pause. */
  | 'challenged'
  /** The message is about pausing, but is out of date. */
  | 'stale'
  | 'not-negotiated'
  /** A TMMBN that is only about bitrates. */
  | 'unrelated';

/**
 * The media receiver's side of one dialect. It sends the requests for a stream, and interprets the answers.
 */
export interface Requester {
  readonly canPause: boolean;
  readonly canResume: boolean;
  /** Whether a RESUME must be repeated even though media is arriving. */
  readonly awaitsAcknowledgement?: boolean;
  /** The last packet before the current pause, if the sender has said. */
  readonly lastSequence?: number | undefined;
  /** The PauseID or sequence number of the present request, in a dialect that has one. */
  readonly pauseId?: number;
  /** Sends a request, or the last one again. */
  ask(goal: Goal): void;
  read(message: PauseMessage): Answer;
  /** Called when media arrives that was sent after the pause. */
  mediaResumed?(): void;
}
