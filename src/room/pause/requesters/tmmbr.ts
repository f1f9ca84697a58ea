import { PACKET_OVERHEAD, type PauseMessage, sendLimits } from '../messages.ts';
import type { PausePeer } from '../peer.ts';
import type { Answer, EarlierRequests, Goal, RequestedStream, Requester } from './requester.ts';

/**
 * A limit in bit/s that no real stream reaches. It is needed because a limit cannot be withdrawn, only
 * raised.
 */
const UNLIMITED = 1_000_000_000;

/** Returns the highest limit that may be asked for, which is the signalled bandwidth (RFC 5104 §4.2.1.2). */
export function highestLimit(peer: PausePeer): number {
  return peer.sessionBandwidth || UNLIMITED;
}

export function requestLimit(peer: PausePeer, { ssrc }: RequestedStream, bitrate: number): void {
  const entries = [{ ssrc, bitrate, overhead: PACKET_OVERHEAD }];
  sendLimits(peer, { type: 'tmmbr', ssrc: peer.ssrc, entries });
}

/** Pauses a sender with a TMMBR of zero, and resumes it with the session's maximum (RFC 7728 §5.6). */
export class TmmbrRequester implements Requester {
  readonly canResume = true;
  /** Whether the sender's bounding set may hold a limit of zero. */
  private zeroed: boolean;

  constructor(
    private readonly peer: PausePeer,
    private readonly stream: RequestedStream,
    earlier?: EarlierRequests,
  ) {
    this.zeroed = earlier?.paused ?? false;
  }

  /** TMMBR pauses only a leg with one endpoint, because other receivers there would have no way to object. */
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
