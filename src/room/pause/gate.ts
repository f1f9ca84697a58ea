import type { Ssrc } from '../../wire/numbers.ts';
import { PAUSE_DROPS, type PauseMessage } from './messages.ts';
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

  /** Returns false for a TMMBR that only limits the bitrate of a playing route: the caller's business. */
  receive(message: PauseMessage): boolean {
    if (this.closed) return true;
    this.refresh();
    const resumable = this.dialect === 'tmmbr' && !this.open;
    if (message.type === 'tmmbr' && message.bitrate > 0 && !resumable) return false;
    if (!this.withinRate()) this.peer.drops.count(PAUSE_DROPS['pause-rate-limit']);
    else if (!this.responder?.receive(message)) this.peer.drops.count(PAUSE_DROPS['pause-not-negotiated']);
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
  }

  /** Follows a renegotiation. A request made in a dialect that the leg no longer speaks is void. */
  refresh(): void {
    const dialect = this.closed ? undefined : dialectOf(this.peer, this.route.format);
    if (dialect === this.dialect) return;
    this.dialect = dialect;
    this.responder?.close?.();
    this.responder = dialect && new RESPONDERS[dialect](this);
    this.update();
  }

  close(): void {
    this.closed = true;
    this.open = false;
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

  private withinRate(): boolean {
    const second = Math.floor(this.peer.timeline.now / 1000);
    if (second !== this.second) this.requestsThisSecond = 0;
    this.second = second;
    return ++this.requestsThisSecond <= MAX_REQUESTS_PER_SECOND;
  }
}
