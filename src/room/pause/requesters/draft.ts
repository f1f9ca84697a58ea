import { type PauseMessage, sendEntry } from '../messages.ts';
import { agreedTo, type PausePeer } from '../peer.ts';
import type { Answer, EarlierRequests, Goal, RequestedStream, Requester } from './requester.ts';

/**
 * A sender ignores a sequence number below its last, so after a restart Weir skips any that it may have used.
 */
const UNSTORED_REQUESTS = 16;

/** Sends requests as the media receiver of draft-westerlund-avtext-rtp-stream-pause §7.1. */
export class DraftRequester implements Requester {
  /**
   * A sender remembers a PAUSE that it has not acted on, so a RESUME is repeated until it is acknowledged.
   */
  awaitsAcknowledgement = false;
  private serial: number;
  private asked: Goal | undefined;

  constructor(
    private readonly peer: PausePeer,
    private readonly stream: RequestedStream,
    earlier?: EarlierRequests,
  ) {
    this.serial = earlier?.pauseId === undefined ? 0 : (earlier.pauseId + UNSTORED_REQUESTS) & 0xffff;
  }

  get pauseId(): number {
    return this.serial;
  }

  get canPause(): boolean {
    return agreedTo(this.stream.format, 'send', 'pause');
  }

  get canResume(): boolean {
    return agreedTo(this.stream.format, 'send', 'resume');
  }

  ask(goal: Goal): void {
    const repeated = goal === this.asked && this.awaitsAcknowledgement;
    if (!repeated) this.serial = (this.serial + 1) & 0xffff;
    this.asked = goal;
    this.awaitsAcknowledgement = true;
    sendEntry(this.peer, this.peer.ssrc, { type: goal, target: this.stream.ssrc, serial: this.serial });
  }

  read(message: PauseMessage): Answer {
    if (message.dialect !== 'draft') return 'not-negotiated';
    const answer = this.asked && message.serial === this.serial && ANSWERS[this.asked][message.type];
    if (!answer) return 'stale';
    this.awaitsAcknowledgement = false;
    return answer;
  }
}

const ANSWERS: Record<Goal, Partial<Record<PauseMessage['type'], Answer>>> = {
  pause: { pack: 'paused', nack: 'pause-refused', refuse: 'pause-refused' },
  resume: { rack: 'resumed', refuse: 'sender-paused' },
};
