import type { Ssrc } from '../../wire/numbers.ts';
import { PAUSE_DROPS, type PauseMessage, sendLimits } from './messages.ts';
import { type Dialect, dialectOf, type PausePeer } from './peer.ts';
import { DraftResponder } from './responders/draft.ts';
import {
  type Gate,
  type GatedRoute,
  type GateState,
  isSilent,
  type Responder,
} from './responders/responder.ts';
import { Rfc7728Responder } from './responders/rfc7728.ts';
import { TmmbrResponder } from './responders/tmmbr.ts';
import { TmmbrLimits } from './tmmbr-limits.ts';

export type { GatedRoute, GateState };

const RESPONDERS = { rfc7728: Rfc7728Responder, draft: DraftResponder, tmmbr: TmmbrResponder };

/** Each request may cost an answer and a key frame, and one datagram can hold a hundred. */
const MAX_REQUESTS_PER_SECOND = 20;

/** Weir as the media sender of one route: whether the leg gets its copy, and what it is told. */
export class PauseGate implements Gate {
  /** Whether to send. Read for every packet. */
  open = true;
  state: GateState = 'playing';
  /** False only while the leg itself has paused the route: its vote in the stream's consensus. */
  wanted = true;
  /** Absent in a translator, where a limit on the bitrate is for the stream's own sender. */
  bounds: TmmbrLimits | undefined;
  private pausedByApi = false;
  private pausedLocally = false;
  private dialect: Dialect | undefined;
  private responder: Responder | undefined;
  private second = 0;
  private requestsThisSecond = 0;
  private closed = false;

  constructor(
    readonly peer: PausePeer,
    readonly route: GatedRoute,
    private readonly onApiPause?: (paused: boolean) => void,
  ) {}

  /** Starts out as the API left it before a restart. The route is still being built, and so is not told. */
  startPaused(): void {
    this.pausedByApi = true;
    this.state = 'paused';
    this.open = this.wanted = false;
  }

  /** From now on it answers every TMMBR itself, and the caller keeps the route within what is returned. */
  keepBounds(changed: () => void): TmmbrLimits {
    this.bounds = new TmmbrLimits(this.peer, changed);
    return this.bounds;
  }

  /** Without `bounds`, returns false for a TMMBR that only limits a playing route: the caller's business. */
  receive(message: PauseMessage): boolean {
    if (this.closed) return true;
    this.refresh();
    const resumable = this.dialect === 'tmmbr' && !this.open;
    if (message.type === 'tmmbr' && message.bitrate > 0 && !resumable && !this.bounds) return false;
    if (!this.withinRate()) this.peer.drops.count(PAUSE_DROPS['pause-rate-limit']);
    else if (!this.answer(message)) this.peer.drops.count(PAUSE_DROPS['pause-not-negotiated']);
    return true;
  }

  /** Counts as the leg's PAUSE or RESUME, with no hold-off, even if it negotiated no pausing. */
  request(paused: boolean): void {
    this.refresh();
    if (paused) {
      this.pausedByApi = true;
      this.onApiPause?.(true);
      this.update();
    } else {
      this.release();
    }
  }

  /** A pause that the leg cannot end (RFC 7728 §6.4): the source is muted, or has paused by itself. */
  setLocalPause(paused: boolean): void {
    if (paused === this.pausedLocally) return;
    this.refresh();
    this.pausedLocally = paused;
    if (!paused) this.responder?.localPauseEnding?.();
    this.update();
  }

  /** Call once `peer.endpoints` counts the newcomer. */
  memberJoined(): void {
    this.refresh();
    this.responder?.memberJoined();
  }

  /** BYE or timeout. Call once `peer.endpoints` no longer counts it. */
  memberLeft(ssrc: Ssrc): void {
    this.responder?.memberLeft(ssrc);
    // Any TMMBN but a zero would say that a paused route has resumed.
    if (this.bounds?.remove(ssrc) && (this.open || !this.pausesByTmmbr)) this.notify(this.bounds);
  }

  /** Follows a renegotiation. A request made in a dialect that the leg no longer speaks is void. */
  refresh(): void {
    const dialect = this.closed ? undefined : dialectOf(this.peer, this.route.format);
    if (!this.takesTmmbr) this.bounds?.clear();
    if (dialect === this.dialect) return;
    this.dialect = dialect;
    this.responder?.close?.();
    this.responder = dialect && new RESPONDERS[dialect](this);
    this.update();
  }

  close(): void {
    this.closed = true;
    this.open = false;
    this.bounds?.close();
    this.refresh();
  }

  release(): void {
    this.pausedByApi = false;
    this.onApiPause?.(false);
    this.responder?.forget();
    this.update();
  }

  update(): void {
    const previous = this.state;
    const demand = this.pausedByApi ? 'paused' : (this.responder?.demand ?? 'playing');
    const state = this.pausedLocally ? 'local-paused' : demand;
    const wanted = demand !== 'paused';
    if (this.closed || (state === previous && wanted === this.wanted)) return;
    this.state = state;
    this.wanted = wanted;
    this.open = !isSilent(state);
    if (state !== previous) this.responder?.stateChanged?.(previous);
    this.route.onGateChange();
  }

  private get takesTmmbr(): boolean {
    return this.route.format.feedback.includes('ccm tmmbr');
  }

  /** Otherwise a zero is only the lowest of limits (RFC 7728 §8). */
  private get pausesByTmmbr(): boolean {
    return this.dialect === 'tmmbr' && this.peer.endpoints <= 1;
  }

  /** Returns false if the message is not a request that was agreed on. */
  private answer(message: PauseMessage): boolean {
    const { bounds, responder, pausesByTmmbr } = this;
    if (message.type === 'tmmbr' && bounds && this.takesTmmbr) {
      const { from, bitrate, overhead } = message;
      const pauses = pausesByTmmbr && bitrate === 0;
      // The limit that ends a pause binds alone, with no hold-off (RFC 7728 §5.6).
      if (pauses) bounds.clear();
      else bounds.add({ ssrc: from, bitrate, overhead });
      const resumes = pausesByTmmbr && !this.open;
      if (!pauses && !resumes) {
        this.notify(bounds);
        return true;
      }
    }
    return responder?.receive(message) ?? false;
  }

  private notify({ entries }: TmmbrLimits): void {
    sendLimits(this.peer, { type: 'tmmbn', ssrc: this.route.ssrc, entries });
  }

  private withinRate(): boolean {
    const second = Math.floor(this.peer.timeline.now / 1000);
    if (second !== this.second) this.requestsThisSecond = 0;
    this.second = second;
    return ++this.requestsThisSecond <= MAX_REQUESTS_PER_SECOND;
  }
}
