import { sequenceDistance } from '../../../wire/numbers.ts';
import { type PauseMessage, sendEntry } from '../messages.ts';
import { agreedTo, type PausePeer } from '../peer.ts';
import type { Answer, EarlierRequests, Goal, RequestedStream, Requester } from './requester.ts';

/**
 * A PAUSED whose PauseID is at most this far behind was delayed. One further behind shows that Weir has the
 * wrong PauseID.
 */
const RECENT_OPERATIONS = 8;

/**
 * Sends requests as the media receiver of RFC 7728 §8. A RESUME is never acknowledged, so the PauseID is
 * partly inferred.
 */
export class Rfc7728Requester implements Requester {
  pauseId: number;
  lastSequence: number | undefined;
  private asked: Goal | undefined;
  /** Whether a PAUSE with this PauseID has been sent and not refused. */
  private solicited: boolean;
  /** Whether a RESUME has followed that PAUSE, so that the next PAUSE probably needs the next PauseID. */
  private spent = false;

  constructor(
    private readonly peer: PausePeer,
    private readonly stream: RequestedStream,
    earlier?: EarlierRequests,
  ) {
    this.pauseId = earlier?.pauseId ?? 0;
    this.solicited = earlier?.paused ?? false;
  }

  get canPause(): boolean {
    return agreedTo(this.stream.format, 'send', 'pause');
  }

  get canResume(): boolean {
    return agreedTo(this.stream.format, 'send', 'resume');
  }

  ask(goal: Goal): void {
    if (goal === 'pause' && this.spent) this.adopt(this.pauseId + 1);
    if (goal === 'pause') this.solicited = true;
    else this.spent = this.solicited;
    this.asked = goal;
    sendEntry(this.peer, this.peer.ssrc, { type: goal, target: this.stream.ssrc, pauseId: this.pauseId });
  }

  read(message: PauseMessage): Answer {
    if (message.dialect !== 'rfc7728') return 'not-negotiated';
    const ahead = sequenceDistance(message.pauseId, this.pauseId);
    const indication = message.type === 'paused' || message.type === 'refused';
    if (indication ? !agreedTo(this.stream.format, 'receive', message.type) : !this.canResume) {
      return 'not-negotiated';
    }
    if (message.type === 'refused') return ahead === 0 ? this.onRefusal() : this.correct(message.pauseId);
    if (ahead < 0 && ahead >= -RECENT_OPERATIONS) return 'stale';
    if (ahead !== 0) this.adopt(message.pauseId);
    if (message.type === 'paused') {
      this.lastSequence = message.lastSequence;
      return this.solicited ? 'paused' : 'sender-paused';
    }
    // The rest are other receivers' requests, on a leg that has several.
    if (message.type === 'pause') {
      this.solicited = true;
      return 'challenged';
    }
    this.spent = this.solicited;
    return 'pause-refused';
  }

  mediaResumed(): void {
    if (this.lastSequence !== undefined) this.adopt(this.pauseId + 1);
  }

  private onRefusal(): Answer {
    this.solicited = false;
    this.spent = false;
    if (!this.asked) return 'stale';
    return this.asked === 'pause' ? 'pause-refused' : 'sender-paused';
  }

  private correct(pauseId: number): Answer {
    this.adopt(pauseId);
    return 'corrected';
  }

  private adopt(pauseId: number): void {
    this.pauseId = pauseId & 0xffff;
    this.asked = undefined;
    this.solicited = false;
    this.spent = false;
    this.lastSequence = undefined;
  }
}
