import type { Timer } from '../../base/timeline.ts';
import { type ExtendedSequence, sequenceDistance } from '../../wire/numbers.ts';
import { PAUSE_DROPS, type PauseMessage } from './messages.ts';
import { refusalDelay, retryDelay } from './pacing.ts';
import { type Dialect, dialectOf, type PausePeer, regularInterval } from './peer.ts';
import { DraftRequester } from './requesters/draft.ts';
import type { Answer, Goal, RequestedStream, Requester } from './requesters/requester.ts';
import { Rfc7728Requester } from './requesters/rfc7728.ts';
import { highestLimit, requestLimit, TmmbrRequester } from './requesters/tmmbr.ts';

/** Where things stand with the sender. `refused` is a refused PAUSE; a refused RESUME is `sender-paused`. */
type Phase = 'playing' | 'pausing' | 'paused' | 'resuming' | 'sender-paused' | 'refused';
/** `discarding`: nobody wants the stream, and its sender cannot pause. */
export type ConsensusState = Phase | 'discarding';

export interface VotedStream extends RequestedStream {
  /** When its last RTP packet came. */
  readonly lastRtpAt: number;
  /** The consensus's `state` has changed. */
  onConsensusChange(): void;
  /** A RESUME seems lost, and so is any key-frame request that went with it. */
  onResumeRepeated?(): void;
}

export const REQUESTERS: Record<
  Dialect,
  new (
    peer: PausePeer,
    stream: RequestedStream,
    serial?: number,
  ) => Requester
> = { rfc7728: Rfc7728Requester, draft: DraftRequester, tmmbr: TmmbrRequester };

/** A stream without a packet for this many ms has stopped; before that, packets may still be on their way. */
const QUIET = 500;
/** Media that still flows this many ms after a RESUME has outlived any hold-off of the PAUSE before it. */
const SETTLED = 15_000;
/** Silent this many ms while in doubt, a stream counts as paused again, before it can time out. */
const STALLED = 10_000;
/** A sender that corrects the PauseID more often than this is asked only at the usual pace. */
const PROMPT_ATTEMPTS = 3;
/** A TMMBN this near to what was asked for confirms it: both are rounded on the wire. */
const ROUNDING = 0.005;

/**
 * Weir as the receiver of one stream, on behalf of all who take it. It steers the sender towards
 * playing while anyone wants the stream and towards paused otherwise, and never gives up. Any
 * message can be lost, so whether media arrives counts for more than what the sender has said.
 */
export class Consensus {
  state: ConsensusState = 'playing';
  /** While true, the caller reports each RTP packet to `onRtp`, before forwarding it. */
  expectsSilence = false;
  private phase: Phase = 'playing';
  private readonly voters = new Set<object>();
  private readonly timer: Timer;
  private dialect: Dialect | undefined;
  private requester: Requester | undefined;
  private attempts = 0;
  private askedFor: Goal | undefined;
  private askedAt = Number.NEGATIVE_INFINITY;
  private pausedAt = Number.NEGATIVE_INFINITY;
  /** Until media has been seen after this time, an earlier PAUSE may yet take effect. */
  private doubtUntil = Number.NEGATIVE_INFINITY;
  /** Weir's own limit on the bitrate, by the sender's last TMMBN. */
  private confirmed: number | undefined;
  private closed = false;

  constructor(
    private readonly peer: PausePeer,
    private readonly stream: VotedStream,
  ) {
    this.timer = peer.timeline.timer(() => this.steer());
    // The caller has this turn to vote.
    this.timer.after(0);
  }

  get serial(): number | undefined {
    return this.requester?.serial;
  }

  get wanted(): boolean {
    return this.voters.size > 0;
  }

  /** `false` also withdraws a voter that has left. */
  vote(voter: object, wants: boolean): void {
    const before = this.wanted;
    if (wants) this.voters.add(voter);
    else this.voters.delete(voter);
    if (this.closed || this.wanted === before) return;
    // A PAUSE waits for the end of the turn, and for the last request and a repeat of it to land, which bounds flapping.
    const due = Math.max(this.now, this.askedAt + (wants ? 1 : 2) * retryDelay(this.peer, 'resume', 1));
    if (wants && (due === this.now || this.askedFor === 'pause')) this.steer();
    else this.timer.at(due);
  }

  /** Returns false for a TMMBN that says nothing about pausing: the caller's business. */
  receive(message: PauseMessage): boolean {
    if (this.closed) return true;
    this.refresh();
    if (message.type === 'tmmbn')
      this.confirmed = message.limits.find(({ ssrc }) => ssrc === this.peer.ssrc)?.bitrate;
    if (message.type === 'tmmbn' && this.dialect !== 'tmmbr') return false;
    const answer = this.requester?.read(message) ?? 'not-negotiated';
    if (answer === 'not-negotiated') this.peer.drops.count(PAUSE_DROPS['pause-not-negotiated']);
    else this.onAnswer(answer);
    this.publish();
    return answer !== 'unrelated';
  }

  /** Asks once, by TMMBR, for at most `rate` bit/s, unless the sender has confirmed that or it would end a pause. */
  limit(rate: number): void {
    const bitrate = Math.min(rate, highestLimit(this.peer));
    const pausing = this.dialect === 'tmmbr' && (this.phase === 'pausing' || this.phase === 'paused');
    if (this.closed || pausing || Math.abs((this.confirmed ?? 0) - bitrate) < ROUNDING * bitrate) return;
    this.confirmed = undefined;
    requestLimit(this.peer, this.stream, bitrate);
  }

  onRtp(sequence: ExtendedSequence): void {
    const last = this.requester?.lastSequence;
    const fromAfterPause = last !== undefined && sequenceDistance(sequence, last) > 0;
    if (!fromAfterPause && this.now < this.pausedAt + QUIET) return;
    this.requester?.mediaResumed?.();
    this.onPlaying();
    this.publish();
  }

  close(): void {
    this.closed = true;
    this.expectsSilence = false;
    this.timer.cancel();
  }

  private get now(): number {
    return this.peer.timeline.now;
  }

  private get goal(): Goal {
    return this.wanted || !this.requester?.canPause ? 'resume' : 'pause';
  }

  private get quiet(): boolean {
    return this.now - this.stream.lastRtpAt >= QUIET;
  }

  private refresh(): void {
    const dialect = dialectOf(this.peer, this.stream.format);
    if (dialect === this.dialect) return;
    this.dialect = dialect;
    this.requester = dialect && new REQUESTERS[dialect](this.peer, this.stream);
  }

  /** Takes the next step towards the goal. */
  private steer(): void {
    this.refresh();
    this.timer.cancel();
    if (this.goal === 'pause') this.steerToPaused();
    else this.steerToPlaying();
    this.publish();
  }

  private steerToPaused(): void {
    if (this.phase === 'paused' || this.phase === 'sender-paused') return;
    if (this.phase === 'pausing' && this.attempts > 0 && this.quiet) {
      this.enter('paused');
    } else {
      this.enter('pausing');
      this.ask('pause');
    }
  }

  private steerToPlaying(): void {
    if (this.phase === 'playing') {
      this.watch();
    } else if (this.phase !== 'sender-paused') {
      this.enter('resuming');
      this.ask('resume');
      if (this.attempts > 1) this.stream.onResumeRepeated?.();
    } else if (this.wanted) {
      // It may have been another receiver's pause, which only a RESUME ends.
      this.ask('resume');
    }
  }

  /** Media during a hold-off looks like a resumed stream, even if the RESUME was lost. */
  private watch(): void {
    const inDoubt = this.stream.lastRtpAt < this.doubtUntil;
    if (inDoubt && this.now - this.stream.lastRtpAt >= STALLED) this.enter('resuming');
    if (this.requester?.awaitsAcknowledgement || (inDoubt && this.quiet)) this.ask('resume');
    else if (inDoubt) this.timer.after(QUIET);
  }

  private ask(goal: Goal): void {
    if (!this.requester?.canResume) return;
    this.askedFor = goal;
    this.askedAt = this.now;
    this.timer.after(retryDelay(this.peer, goal, ++this.attempts));
    this.requester.ask(goal);
  }

  private onAnswer(answer: Answer): void {
    const { phase } = this;
    if (answer === 'paused' || answer === 'sender-paused') {
      this.onPaused(answer);
    } else if (answer === 'resumed') {
      if (phase === 'resuming' || phase === 'sender-paused') this.onPlaying();
    } else if (answer === 'pause-refused') {
      if (phase !== 'pausing') return;
      this.enter('refused');
      this.timer.after(refusalDelay(this.peer, 'pause'));
    } else if (answer === 'corrected') {
      if (phase !== 'refused' && this.attempts > 0 && this.attempts <= PROMPT_ATTEMPTS) this.askAgain();
    } else if (answer === 'challenged' && this.wanted && phase === 'playing') {
      this.enter('resuming');
      this.ask('resume');
    }
  }

  private askAgain(): void {
    if (this.phase === 'pausing') this.ask('pause');
    else if (this.goal === 'resume') this.ask('resume');
  }

  private onPaused(answer: 'paused' | 'sender-paused'): void {
    const { phase } = this;
    if (phase !== 'paused' && phase !== 'sender-paused') this.pausedAt = this.now;
    if (phase === 'sender-paused' || (phase === 'resuming' && answer === 'sender-paused')) {
      this.enter('sender-paused');
      // From the request, so that a sender that keeps saying PAUSED cannot put the next one off for ever.
      this.timer.at(Math.max(this.now, this.askedAt + refusalDelay(this.peer, 'resume')));
    } else if (this.goal === 'pause') {
      this.enter('paused');
    } else if (phase !== 'resuming') {
      this.enter(answer === 'paused' ? 'resuming' : 'sender-paused');
      this.steer();
    }
  }

  private onPlaying(): void {
    this.pausedAt = Number.NEGATIVE_INFINITY;
    if (this.goal === 'pause') {
      // The sender, or another receiver, has ended the pause; it may do so again.
      this.enter('pausing');
      this.timer.at(Math.max(this.now, this.askedAt + regularInterval(this.peer)));
    } else {
      this.enter('playing');
      this.doubtUntil = this.now + SETTLED;
      this.timer.after(QUIET);
    }
  }

  private enter(phase: Phase): void {
    if (phase !== this.phase) this.attempts = 0;
    this.phase = phase;
    this.expectsSilence = phase === 'paused' || phase === 'resuming' || phase === 'sender-paused';
  }

  /** Always last, because the caller may vote in response. */
  private publish(): void {
    if (this.closed) return;
    // What the sender can do changes with renegotiation, and with the endpoints on its leg.
    if (!this.wanted && !this.timer.armed) this.timer.after(regularInterval(this.peer));
    const discarding = !this.wanted && this.goal === 'resume' && this.phase !== 'sender-paused';
    const state = discarding ? 'discarding' : this.phase;
    if (state === this.state) return;
    this.state = state;
    this.stream.onConsensusChange();
  }
}
