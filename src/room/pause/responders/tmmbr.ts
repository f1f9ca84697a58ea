import type { Ssrc } from '../../../wire/numbers.ts';
import { type Limit, PACKET_OVERHEAD, type PauseMessage, sendLimits } from '../messages.ts';
import { Announcer } from './announcer.ts';
import { type Gate, isSilent, type Responder, type ResponderState } from './responder.ts';

/**
 * Takes a TMMBR of zero as PAUSE, and answers with a TMMBN of zero as PAUSED (RFC 7728 §5.6). This works only
 * for a leg with one endpoint.
 */
export class TmmbrResponder implements Responder {
  /** The leg's limit of zero. Unlike a PAUSE, it outlasts a local pause (§6.4). */
  private zero: Limit | undefined;
  private readonly announcer: Announcer;

  constructor(
    private readonly gate: Gate,
    saved?: ResponderState,
  ) {
    const [pauser] = saved?.pausers ?? [];
    this.zero = pauser && { ssrc: pauser.ssrc, bitrate: 0, overhead: PACKET_OVERHEAD };
    this.announcer = new Announcer(gate.peer, () => this.notify());
  }

  get requested(): Responder['requested'] {
    return this.zero ? 'paused' : 'playing';
  }

  receive(message: PauseMessage): boolean {
    if (message.type !== 'tmmbr') return false;
    const limit = { ssrc: message.from, bitrate: message.bitrate, overhead: message.overhead };
    const before = this.gate.state;
    if (limit.bitrate > 0) {
      this.gate.release();
    } else if (this.pointToPoint) {
      this.zero = limit;
      this.gate.update();
    } else {
      return false;
    }
    // Every TMMBR must be answered (RFC 5104 §4.2.1.2). If the state changed, `stateChanged` has done that.
    if (this.gate.state === before) this.notify();
    return true;
  }

  forget(): void {
    this.zero = undefined;
  }

  stateChanged(previous: Gate['state']): void {
    if (!isSilent(this.gate.state)) {
      this.announcer.stop();
      this.notify();
    } else if (!isSilent(previous)) {
      this.announcer.start();
    }
  }

  memberJoined(): void {
    if (this.pointToPoint) return;
    this.forget();
    this.gate.update();
  }

  memberLeft(ssrc: Ssrc): void {
    if (ssrc !== this.zero?.ssrc) return;
    this.forget();
    this.gate.update();
  }

  save(): ResponderState {
    return { paused: this.zero !== undefined, pausers: this.zero ? [{ ssrc: this.zero.ssrc }] : [] };
  }

  close(): void {
    this.announcer.stop();
  }

  private get pointToPoint(): boolean {
    return this.gate.peer.endpoints <= 1;
  }

  /** Sends the bounding set. In a pause that no TMMBR asked for, the stream itself owns the limit. */
  private notify(): void {
    const { peer, route, state, limits } = this.gate;
    if (isSilent(state) && !this.pointToPoint) return;
    const own = { ssrc: route.ssrc, bitrate: 0, overhead: PACKET_OVERHEAD };
    const entries = isSilent(state) ? [this.zero ?? own] : limits;
    sendLimits(peer, { type: 'tmmbn', ssrc: route.ssrc, entries });
  }
}
