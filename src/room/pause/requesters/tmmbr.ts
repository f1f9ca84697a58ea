import { PACKET_OVERHEAD, type PauseMessage, sendLimits } from '../messages.ts';
import type { PausePeer } from '../peer.ts';
import type { Answer, Goal, RequestedStream, Requester } from './requester.ts';

/** In bit/s. A limit cannot be withdrawn, only raised; this one binds no real stream. */
const UNLIMITED = 1_000_000_000;

/** A TMMBR must not exceed what was signalled (RFC 5104 §4.2.1.2). */
export function highestLimit(peer: PausePeer): number {
  return peer.sessionBandwidth || UNLIMITED;
}

export function requestLimit(peer: PausePeer, { ssrc }: RequestedStream, bitrate: number): void {
  const entries = [{ ssrc, bitrate, overhead: PACKET_OVERHEAD }];
  sendLimits(peer, { type: 'tmmbr', ssrc: peer.ssrc, entries });
}

/** TMMBR 0 as PAUSE, and the session's maximum as RESUME (RFC 7728 §5.6). */
export class TmmbrRequester implements Requester {
  readonly canResume = true;
  /** The sender's bounding set may hold a zero. */
  private zeroed = false;

  constructor(
    private readonly peer: PausePeer,
    private readonly stream: RequestedStream,
  ) {}

  /** Other receivers on the leg could not object. */
  get canPause(): boolean {
    return this.peer.endpoints <= 1;
  }

  ask(goal: Goal): void {
    const { peer } = this;
    if (goal === 'pause') this.zeroed = true;
    requestLimit(peer, this.stream, goal === 'pause' ? 0 : highestLimit(peer));
  }

  read(message: PauseMessage): Answer {
    if (message.type !== 'tmmbn') return 'not-negotiated';
    const owners = message.limits.filter(({ bitrate }) => bitrate === 0).map(({ ssrc }) => ssrc);
    const wasZeroed = this.zeroed;
    this.zeroed = owners.length > 0;
    if (!this.zeroed) return wasZeroed ? 'resumed' : 'unrelated';
    return owners.every((owner) => owner === this.peer.ssrc) ? 'paused' : 'sender-paused';
  }
}
