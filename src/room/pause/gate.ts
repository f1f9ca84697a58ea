import { TokenBucket } from '../../base/token-bucket.ts';
import type { SentHistory } from '../../leg/continuity/sent-history.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import { type Limit, PAUSE_DROPS, type PauseMessage, sendLimits } from './messages.ts';
import { PassedLimits } from './passed-limits.ts';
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

export type GateHistory = Pick<SentHistory, 'pausedByApi' | 'requests' | 'setRequests'>;

const RESPONDERS = { rfc7728: Rfc7728Responder, draft: DraftResponder, tmmbr: TmmbrResponder };

/**
 * Requests are limited, because each may cost an answer and a key frame, and one datagram can hold a hundred.
 */
export const MAX_REQUESTS_PER_SECOND = 20;

/**
 * The pause state of one route, of which Weir is the media sender (RFC 7728 §6). It decides whether packets
 * are sent, and answers the leg's requests.
 */
export class PauseGate implements Gate {
  /** Whether packets are sent. This is read for every packet. */
  open = true;
  state: GateState = 'playing';
  /**
   * The route's vote in the stream's consensus. It is false only while the leg itself has paused the route.
   */
  wanted = true;
  /**
   * The leg's bitrate limits. They are absent in a translator, which passes limits on to the stream's sender.
   */
  tmmbrLimits: TmmbrLimits | undefined;
  /** Takes the place of `tmmbrLimits` in a translator. */
  readonly passedLimits: PassedLimits;
  pausedByApi: boolean;
  /** The requests that an earlier route left for this SSRC, until a responder has taken them over. */
  private inherited: SentHistory['requests'];
  private pausedLocally = false;
  private dialect: Dialect | undefined;
  private responder: Responder | undefined;
  private readonly requests: TokenBucket;
  private closed = false;

  /** The gate starts as `history` has it, and keeps that up to date. */
  constructor(
    readonly peer: PausePeer,
    readonly route: GatedRoute,
    private history?: GateHistory,
  ) {
    this.requests = new TokenBucket(peer.timeline, MAX_REQUESTS_PER_SECOND, MAX_REQUESTS_PER_SECOND);
    this.inherited = history?.requests;
    this.passedLimits = new PassedLimits(this.inherited?.limits);
    this.pausedByApi = history?.pausedByApi ?? false;
    if (!this.pausedByApi) return;
    this.state = 'paused';
    this.open = this.wanted = false;
  }

  get limits(): Limit[] {
    return (this.tmmbrLimits ?? this.passedLimits).entries;
  }

  /** Makes the gate answer every TMMBR itself. The caller must keep the route within the returned limits. */
  terminateTmmbr(changed: () => void): TmmbrLimits {
    this.tmmbrLimits = new TmmbrLimits(this.peer, changed, this.inherited?.limits);
    return this.tmmbrLimits;
  }

  /** Keeps a new gate from announcing the pause that it has inherited. */
  takeAsAnnounced(): void {
    if (this.inherited?.paused) this.state = 'paused';
  }

  /**
   * Takes a request from the leg. In a translator it returns false for a TMMBR above zero, which the caller
   * passes on.
   */
  receive(message: PauseMessage): boolean {
    if (this.closed) return true;
    this.refresh();
    const isPassed = message.type === 'tmmbr' && message.bitrate > 0 && !this.tmmbrLimits;
    // The sender answers a limit that is passed on, unless that also ends a pause.
    const isAnswered = !isPassed || (this.dialect === 'tmmbr' && !this.open);
    if (isAnswered && !this.requests.spend(1)) {
      this.peer.drops.count(PAUSE_DROPS['pause-rate-limit']);
      return true;
    }
    if (isPassed && this.takesTmmbr)
      this.passedLimits.add({ ssrc: message.from, bitrate: message.bitrate, overhead: message.overhead });
    if (isAnswered && !this.answer(message)) this.peer.drops.count(PAUSE_DROPS['pause-not-negotiated']);
    this.save();
    return !isPassed;
  }

  /** Call this with the leg's own limits in each TMMBN that a translator passes to it. */
  confirmLimits(limits: Limit[]): void {
    this.passedLimits.entries = limits;
    this.save();
  }

  /**
   * Pauses or resumes the route for the API. This has no hold-off, and works even if the leg negotiated no
   * pausing.
   */
  request(paused: boolean): void {
    this.refresh();
    if (paused) {
      this.pausedByApi = true;
      this.update();
    } else {
      this.release();
    }
  }

  /**
   * Sets a local pause, which the leg cannot end (RFC 7728 §6.4): the source is muted, or has paused by
   * itself.
   */
  setLocalPause(paused: boolean): void {
    if (paused === this.pausedLocally) return;
    this.refresh();
    this.pausedLocally = paused;
    if (!paused) this.responder?.localPauseEnding?.();
    this.update();
  }

  /** Call this when an endpoint has joined, after `peer.endpoints` includes it. */
  memberJoined(): void {
    this.refresh();
    this.responder?.memberJoined();
  }

  /** Call this when an SSRC has said BYE or timed out, after `peer.endpoints` excludes it. */
  memberLeft(ssrc: Ssrc): void {
    this.passedLimits.remove(ssrc);
    this.responder?.memberLeft(ssrc);
    // While the route is paused by TMMBR, a TMMBN without a zero would tell the leg that it had resumed.
    if (this.tmmbrLimits?.remove(ssrc) && (this.open || !this.pausesByTmmbr)) this.notify(this.tmmbrLimits);
    this.save();
  }

  /**
   * Call this when the route has moved to a new SSRC. The leg's requests were about the old one, and end with
   * it (RFC 7728 §6.3.1). A pause that goes on is announced under the new one.
   */
  changeSsrc(history: GateHistory): void {
    const previous = this.state;
    this.history = history;
    this.responder?.close?.();
    this.responder = this.dialect = undefined;
    this.update();
    this.refresh();
    if (isSilent(previous) && isSilent(this.state)) this.memberJoined();
  }

  /** Applies a renegotiation. Requests made in a dialect that the leg no longer has are discarded. */
  refresh(): void {
    const dialect = this.closed ? undefined : dialectOf(this.peer, this.route.format);
    if (!this.takesTmmbr) {
      this.tmmbrLimits?.clear();
      this.passedLimits.entries = [];
    }
    if (dialect === this.dialect) return;
    const { inherited } = this;
    this.inherited = undefined;
    this.dialect = dialect;
    this.responder?.close?.();
    this.responder =
      dialect && new RESPONDERS[dialect](this, inherited?.dialect === dialect ? inherited : undefined);
    this.update();
  }

  close(): void {
    this.closed = true;
    this.open = false;
    this.tmmbrLimits?.close();
    this.refresh();
  }

  release(): void {
    this.pausedByApi = false;
    this.responder?.forget();
    this.update();
  }

  update(): void {
    const previous = this.state;
    const requested = this.pausedByApi ? 'paused' : (this.responder?.requested ?? 'playing');
    const state = this.pausedLocally ? 'local-paused' : requested;
    const wanted = requested !== 'paused';
    if (this.closed) return;
    const changed = state !== previous || wanted !== this.wanted;
    this.state = state;
    this.wanted = wanted;
    this.open = !isSilent(state);
    if (state !== previous) this.responder?.stateChanged?.(previous);
    this.save();
    if (changed) this.route.onGateChange();
  }

  private save(): void {
    const { dialect, responder, inherited } = this;
    const requests = responder && { dialect, ...responder.save(), limits: this.limits };
    const isEmpty =
      !requests || (!requests.pauseId && requests.pausers.length + requests.limits.length === 0);
    this.history?.setRequests(this.pausedByApi, inherited ?? (isEmpty ? undefined : requests));
  }

  private get takesTmmbr(): boolean {
    return this.route.format.feedback.includes('ccm tmmbr');
  }

  /**
   * Whether a TMMBR of zero pauses the route. Otherwise it is only the lowest possible limit (RFC 7728 §8).
   */
  private get pausesByTmmbr(): boolean {
    return this.dialect === 'tmmbr' && this.peer.endpoints <= 1;
  }

  /** Acts on a request. Returns false if it is of a kind that was not negotiated. */
  private answer(message: PauseMessage): boolean {
    const { tmmbrLimits, responder, pausesByTmmbr } = this;
    if (message.type === 'tmmbr' && tmmbrLimits && this.takesTmmbr) {
      const { from, bitrate, overhead } = message;
      const pauses = pausesByTmmbr && bitrate === 0;
      // A pause discards the earlier limits, so that the one that resumes the route applies at once (RFC 7728
      // §5.6).
      if (pauses) tmmbrLimits.clear();
      else tmmbrLimits.add({ ssrc: from, bitrate, overhead });
      const resumes = pausesByTmmbr && !this.open;
      if (!pauses && !resumes) {
        this.notify(tmmbrLimits);
        return true;
      }
    }
    return responder?.receive(message) ?? false;
  }

  private notify({ entries }: TmmbrLimits): void {
    sendLimits(this.peer, { type: 'tmmbn', ssrc: this.route.ssrc, entries });
  }
}
