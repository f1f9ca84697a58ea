import type { Format } from '../../../leg/description.ts';
import type { Ssrc } from '../../../wire/numbers.ts';
import type { PauseMessage } from '../messages.ts';

export type Goal = 'pause' | 'resume';

export interface RequestedStream {
  /** As its own leg knows it. */
  readonly ssrc: Ssrc;
  readonly format: Format;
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
  /** It is about pausing, and changes nothing. */
  | 'stale'
  | 'not-negotiated'
  /** A TMMBN that is only about bitrates. */
  | 'unrelated';

/** The receiver's half of one dialect: words the requests for a stream, and reads the answers. */
export interface Requester {
  readonly canPause: boolean;
  readonly canResume: boolean;
  /** Whether a RESUME must be repeated even though media is arriving. */
  readonly awaitsAcknowledgement?: boolean;
  /** The last packet before the current pause, if the sender has said. */
  readonly lastSequence?: number | undefined;
  /** The number that the present request bears, in a dialect that numbers them. */
  readonly serial?: number;
  /** Sends a request, or the last one again. */
  ask(goal: Goal): void;
  read(message: PauseMessage): Answer;
  /** Media has come from after the pause. */
  mediaResumed?(): void;
}
