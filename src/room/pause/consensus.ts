import type { Timer } from '../../base/timeline.ts';
import { type ExtendedSequence, sequenceDistance } from '../../wire/numbers.ts';
import { PAUSE_DROPS, type PauseMessage } from './messages.ts';
import { refusalDelay, retryDelay } from './pacing.ts';
import { type Dialect, dialectOf, type PausePeer, regularInterval } from './peer.ts';
import { DraftRequester } from './requesters/draft.ts';
import type { Answer, EarlierRequests, Goal, RequestedStream, Requester } from './requesters/requester.ts';
import { Rfc7728Requester } from './requesters/rfc7728.ts';
import { highestLimit, requestLimit, TmmbrRequester } from './requesters/tmmbr.ts';

/**
 * The state of the exchange with the sender. `refused` follows a refused PAUSE, and `sender-paused` a refused
 * RESUME.
 */
type Phase = 'playing' | 'pausing' | 'paused' | 'resuming' | 'sender-paused' | 'refused';
/** `discarding`: nobody wants the stream, and its sender cannot pause. */
export type ConsensusState = Phase | 'discarding';

export interface VotedStream extends RequestedStream {
  /** When the stream's last RTP packet arrived. */
  readonly lastRtpAt: number;
  /** Whether it comes from another relay, which is the one to pause its sender. */
  readonly isRemote?: boolean;
  /** Called when the consensus's `state` has changed. */
  onConsensusChange(): void;
  /**
   * Called when a RESUME is repeated. The key-frame request that went with the first was probably lost too.
   */
  onResumeRepeated?(): void;
}

const REQUESTERS = { rfc7728: Rfc7728Requester, draft: DraftRequester, tmmbr: TmmbrRequester };

/**
 * A stream counts as stopped after this many ms without a packet. Until then, packets may still be on their
 * way.
 */
const QUIET = 500;
/**
 * If media still flows this many ms after a RESUME, the sender's hold-off for the PAUSE before it is over.
 */
const SETTLED = 15_000;
/**
 * A stream that stops again for this many ms after a RESUME counts as paused, so that it does not time out.
 */
const STALLED = 10_000;
/**
 * A corrected PauseID is used at once this many times in a row. After that, requests go at the usual pace.
 */
const PROMPT_ATTEMPTS = 3;
/**
 * A TMMBN within this fraction of the requested bitrate confirms it, because both are rounded on the wire.
 */
const ROUNDING = 0.005;
/** Long enough for a trunk to be made, and for the votes from beyond it to arrive, in ms. */
const PRESUMED = 3000;

/**
 * Pauses and resumes one stream's sender on behalf of all its receivers. It asks the sender to play while any
 * receiver wants the stream and to pause otherwise, and repeats a request until it has effect. Any message
 * can be lost, so it trusts the arrival of media more than what the sender has said.
 */
export class Consensus {
  state: ConsensusState;
  /** While this is true, the caller must pass each RTP packet to `onRtp` before forwarding it. */
  expectsSilence = false;
  private phase: Phase = 'playing';
  private readonly voters = new Set<object>();
  private readonly timer: Timer;
  /** Votes in place of receivers that are out of reach, until it fires or a new vote is cast. */
  private readonly standIn: Timer;
  private dialect: Dialect | undefined;
  private requester: Requester | undefined;
  private attempts = 0;
  private askedFor: Goal | undefined;
  private askedAt = Number.NEGATIVE_INFINITY;
  private pausedAt = Number.NEGATIVE_INFINITY;
  /** Until media arrives after this time, an earlier PAUSE may still take effect. */
  private doubtUntil = Number.NEGATIVE_INFINITY;
  /** The bitrate limit that the sender's last TMMBN listed for Weir. */
  private confirmed: number | undefined;
  private closed = false;

  constructor(
    private readonly peer: PausePeer,
    private readonly stream: VotedStream,
    private readonly earlier?: EarlierRequests,
  ) {
    if (earlier?.paused) this.enter('paused');
    this.state = this.phase;
    this.timer = peer.timeline.timer(() => this.steer());
    this.standIn = peer.timeline.timer(() => this.vote(this.standIn, false));
    // The first decision waits for a timer, so that the caller can cast the first votes.
    this.timer.after(0);
  }

  /** The PauseID of the latest request, or its sequence number in the draft dialect. */
  get pauseId(): number | undefined {
    return this.requester ? this.requester.pauseId : this.earlier?.pauseId;
  }

  get wanted(): boolean {
    return this.voters.size > 0;
  }

  /** Whether the sender has let several RESUMEs go by, and so may have dropped the SSRC. */
  get isUnanswered(): boolean {
    return this.phase === 'resuming' && this.attempts > PROMPT_ATTEMPTS;
  }

  /** How many routes and trunks want the stream. */
  get votes(): number {
    return this.voters.size;
  }

  /**
   * Sets whether a route or trunk wants the stream. One that closes votes `false`. A trunk's vote is a guess
   * until the other relay has spoken, and so is no sign that the receivers are within reach again.
   */
  vote(voter: object, wants: boolean, isGuess = false): void {
    const before = this.wanted;
    if (wants && !isGuess && !this.voters.has(voter)) this.voters.delete(this.standIn);
    if (wants) this.voters.add(voter);
    else this.voters.delete(voter);
    if (this.closed || this.wanted === before) return;
    // A PAUSE waits until the last request and one repetition of it have had time to arrive. That limits how
    // fast a receiver can make the sender stop and start.
    const due = Math.max(this.now, this.askedAt + (wants ? 1 : 2) * retryDelay(this.peer, 'resume', 1));
    if (wants && (due === this.now || this.askedFor === 'pause')) this.steer();
    else this.timer.at(due);
  }

  /** Keeps the sender playing for a moment, while the trunks or routes that wanted it are made again. */
  presumeWanted(): void {
    this.vote(this.standIn, true);
    this.standIn.after(PRESUMED);
  }

  /**
   * Takes a message from the sender. Returns false for a TMMBN with no limit of zero, whose bitrates the
   * caller handles.
   */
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
    return answer !== 'unrelated' && !(message.type === 'tmmbn' && answer === 'resumed');
  }

  /**
   * Sends one TMMBR for at most `rate` bit/s, unless the sender has confirmed that limit or it would end a
   * pause.
   */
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
    this.standIn.cancel();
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
    const dialect = this.stream.isRemote ? undefined : dialectOf(this.peer, this.stream.format);
    if (dialect === this.dialect) return;
    this.dialect = dialect;
    this.requester = dialect && new REQUESTERS[dialect](this.peer, this.stream, this.earlier);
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
      // Another receiver may have caused the pause, and then only a RESUME ends it.
      this.ask('resume');
    }
  }

  /**
   * Repeats the RESUME if the stream stops again. Media sent during the sender's hold-off looks like a
   * resumed stream even if the RESUME was lost.
   */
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
      // The delay counts from the last request, so that a sender that keeps repeating PAUSED cannot postpone
      // the next one.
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
      // The sender or another receiver has ended the pause, and may do so again, so the next PAUSE waits a
      // report interval.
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

  /** Updates `state` and tells the stream. Call this last, because the stream may vote in response. */
  private publish(): void {
    if (this.closed) return;
    // An unwanted stream is reviewed regularly, because renegotiation or a departing endpoint may make it
    // pausable.
    if (!this.wanted && !this.timer.armed) this.timer.after(regularInterval(this.peer));
    const discarding = !this.wanted && this.goal === 'resume' && this.phase !== 'sender-paused';
    const state = discarding ? 'discarding' : this.phase;
    if (state === this.state) return;
    this.state = state;
    this.stream.onConsensusChange();
  }
}
