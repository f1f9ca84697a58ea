import { type Ssrc, sequenceDistance } from '../../../wire/numbers.ts';
import type { DraftPauseEntry } from '../../../wire/rtcp/pause-entries.ts';
import { type PauseMessage, sendEntry } from '../messages.ts';
import { agreedTo } from '../peer.ts';
import type { Gate, Responder, ResponderState } from './responder.ts';

const MAX_REQUESTERS = 256;
/**
 * For this many ms, a lower sequence number means a reordered request. Later, it means that the requester has
 * restarted.
 */
const REORDERING = 5000;

interface LatestRequest {
  serial: number;
  at: number;
  pause: boolean;
}

/**
 * The media sender of draft-westerlund-avtext-rtp-stream-pause §7.1: it acknowledges every
 * request, and pauses once all the endpoints on the leg have asked.
 */
export class DraftResponder implements Responder {
  requested: Responder['requested'] = 'playing';
  private readonly requests = new Map<Ssrc, LatestRequest>();

  constructor(
    private readonly gate: Gate,
    saved?: ResponderState,
  ) {
    for (const { ssrc, serial = 0 } of saved?.pausers ?? [])
      this.requests.set(ssrc, { serial, at: Number.NEGATIVE_INFINITY, pause: true });
    if (saved?.paused) this.requested = 'paused';
  }

  receive(message: PauseMessage): boolean {
    if (message.dialect !== 'draft' || (message.type !== 'pause' && message.type !== 'resume')) return false;
    if (!agreedTo(this.gate.route.format, 'receive', message.type)) return false;
    const { from, serial } = message;
    const pause = message.type === 'pause';
    if (!this.admits(from, serial)) {
      this.acknowledge('refuse', from, serial);
      return true;
    }
    this.requests.set(from, { serial, at: this.gate.peer.timeline.now, pause });
    if (!pause) {
      this.acknowledge(this.gate.state === 'local-paused' ? 'refuse' : 'rack', from, serial);
      this.resume();
    } else if (this.requested === 'playing' && this.unanimous) {
      this.pause();
    } else {
      this.acknowledge(this.requested === 'paused' ? 'pack' : 'nack', from, serial);
    }
    return true;
  }

  forget(): void {
    this.requested = 'playing';
    for (const request of this.requests.values()) request.pause = false;
  }

  /** A new endpoint has not asked for the pause, so the route resumes (§8.3). */
  memberJoined(): void {
    this.recount();
  }

  memberLeft(ssrc: Ssrc): void {
    this.requests.delete(ssrc);
    this.recount();
  }

  save(): ResponderState {
    return {
      paused: this.requested === 'paused',
      pausers: this.pausers.map(([ssrc, { serial }]) => ({ ssrc, serial })),
    };
  }

  private admits(from: Ssrc, serial: number): boolean {
    const latest = this.requests.get(from);
    if (!latest) return this.requests.size < MAX_REQUESTERS;
    return (
      sequenceDistance(serial, latest.serial) >= 0 || this.gate.peer.timeline.now > latest.at + REORDERING
    );
  }

  private get pausers(): [Ssrc, LatestRequest][] {
    return [...this.requests].filter(([, request]) => request.pause);
  }

  private get unanimous(): boolean {
    return this.pausers.length >= Math.max(1, this.gate.peer.endpoints);
  }

  private recount(): void {
    if (!this.unanimous) {
      this.requested = 'playing';
      this.gate.update();
    } else if (this.requested === 'playing') {
      this.pause();
    }
  }

  /** Everyone who asked gets a PACK, even after a NACK (§7.1.2). */
  private pause(): void {
    this.requested = 'paused';
    for (const [ssrc, { serial }] of this.pausers) this.acknowledge('pack', ssrc, serial);
    this.gate.update();
  }

  /**
   * Resumes the route. The other endpoints' requests are kept, so that it pauses when this endpoint asks
   * again.
   */
  private resume(): void {
    const standing = this.gate.peer.endpoints > 1 ? this.pausers : [];
    this.gate.release();
    for (const [, request] of standing) request.pause = true;
  }

  private acknowledge(type: DraftPauseEntry['type'], requester: Ssrc, serial: number): void {
    sendEntry(this.gate.peer, this.gate.route.ssrc, { type, target: requester, serial });
  }
}
