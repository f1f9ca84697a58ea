import type { Timer } from '../../../base/timeline.ts';
import { type Ssrc, sequenceDistance } from '../../../wire/numbers.ts';
import { type PauseMessage, sendEntry } from '../messages.ts';
import { agreedTo, holdOff, regularInterval } from '../peer.ts';
import { Announcer } from './announcer.ts';
import { type Gate, type GateState, isSilent, type Responder, type ResponderState } from './responder.ts';

/** Answers requests as the media sender of RFC 7728 §6 and §8. */
export class Rfc7728Responder implements Responder {
  requested: Responder['requested'] = 'playing';
  private pauseId: number;
  private requester: Ssrc | undefined;
  private refused: { pauseId: number; at: number } | undefined;
  private readonly holdOffTimer: Timer;
  private readonly refusalTimer: Timer;
  private readonly announcer: Announcer;

  constructor(
    private readonly gate: Gate,
    saved?: ResponderState,
  ) {
    const { peer } = gate;
    this.pauseId = saved?.pauseId ?? 0;
    this.requester = saved?.pausers[0]?.ssrc;
    if (saved?.paused) this.requested = 'paused';
    this.holdOffTimer = peer.timeline.timer(() => this.pause());
    this.refusalTimer = peer.timeline.timer(() => this.sendRefused());
    this.announcer = new Announcer(peer, () => this.sendPaused());
  }

  receive(message: PauseMessage): boolean {
    if (message.dialect !== 'rfc7728' || (message.type !== 'pause' && message.type !== 'resume'))
      return false;
    if (!agreedTo(this.gate.route.format, 'receive', message.type)) return false;
    const ahead = sequenceDistance(message.pauseId, this.pauseId);
    // A repetition of a RESUME that has already had its effect is ignored (§8.3).
    if (message.type === 'resume' && this.gate.state === 'playing' && ahead <= 0) return true;
    if (ahead !== 0) this.refuse();
    else if (message.type === 'pause') this.onPause(message.from);
    else this.onResume();
    return true;
  }

  forget(): void {
    this.requested = 'playing';
    this.requester = undefined;
    this.holdOffTimer.cancel();
  }

  /** A local pause ends in Playing, whoever had asked for a pause (§6.4). */
  localPauseEnding(): void {
    this.forget();
  }

  stateChanged(previous: GateState): void {
    if (this.gate.state === 'playing') {
      this.pauseId = (this.pauseId + 1) & 0xffff;
      this.announcer.stop();
      // A pending REFUSED is cancelled, because it would seem to refuse the next request.
      this.refusalTimer.cancel();
    } else if (isSilent(this.gate.state) && !isSilent(previous)) {
      this.announcer.start();
    }
  }

  memberJoined(): void {
    if (isSilent(this.gate.state)) this.announcer.start();
  }

  /** The route resumes when the SSRC that paused it says BYE or times out (§6.3.1, §6.3.2). */
  memberLeft(ssrc: Ssrc): void {
    if (ssrc !== this.requester) return;
    this.forget();
    this.gate.update();
  }

  /** A local pause ends with its route, and uses up its PauseID. */
  save(): ResponderState {
    const { requester, gate } = this;
    const used = gate.state === 'local-paused' && gate.wanted && requester === undefined;
    return {
      paused: requester !== undefined,
      pauseId: (this.pauseId + Number(used)) & 0xffff,
      pausers: requester === undefined ? [] : [{ ssrc: requester }],
    };
  }

  close(): void {
    this.holdOffTimer.cancel();
    this.refusalTimer.cancel();
    this.announcer.stop();
  }

  private onPause(from: Ssrc): void {
    const { peer, route, state } = this.gate;
    // A PAUSE for a paused route shows that the requester missed the PAUSED.
    if (isSilent(state)) this.announcer.repeat();
    if (state !== 'playing') return;
    this.requester = from;
    if (route.format.pause?.nowait && peer.endpoints <= 1) {
      this.pause();
    } else {
      this.requested = 'pausing';
      this.holdOffTimer.after(holdOff(peer));
      this.gate.update();
    }
  }

  private pause(): void {
    this.requested = 'paused';
    this.gate.update();
  }

  private onResume(): void {
    if (this.gate.state === 'local-paused') this.refuse();
    this.gate.release();
  }

  /**
   * Sends REFUSED: at once for the first of a PauseID, and then at most once per report interval (§8.4,
   * §8.5).
   */
  private refuse(): void {
    const { peer } = this.gate;
    const due = this.refused?.pauseId === this.pauseId ? this.refused.at + regularInterval(peer) : 0;
    if (due > peer.timeline.now) this.refusalTimer.at(due);
    else this.sendRefused();
  }

  private sendRefused(): void {
    const { peer, route } = this.gate;
    this.refusalTimer.cancel();
    this.refused = { pauseId: this.pauseId, at: peer.timeline.now };
    sendEntry(peer, route.ssrc, { type: 'refused', target: route.ssrc, pauseId: this.pauseId });
  }

  private sendPaused(): void {
    const { ssrc, format, lastSequence } = this.gate.route;
    if (!agreedTo(format, 'send', 'paused')) return;
    sendEntry(this.gate.peer, ssrc, { type: 'paused', target: ssrc, pauseId: this.pauseId, lastSequence });
  }
}
