import { counter } from '../../base/meter.ts';
import type { Timer } from '../../base/timeline.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { Feedback } from '../../wire/rtcp/packets.ts';
import type { Format, MediaKind } from '../description.ts';
import type { SessionState } from '../state.ts';

const REQUESTS = counter('weir_key_frame_requests_total', 'PLIs and FIRs that Weir itself sent.');

const MIN_INTERVAL_MS = 500;
const MAX_INTERVAL_MS = 4000;
/**
 * A request is repeated this often at the shortest interval, which outlasts ordinary loss. After that, the
 * interval doubles.
 */
const PROMPT_REPEATS = 3;
/** A key frame this soon after a request is its answer. One that is this late shows that it was ignored. */
const ANSWER_MS = { prompt: 400, ignored: 1000 };

interface RequestedStream {
  readonly history: { firSerial: number };
  readonly session: SessionState;
  readonly ssrc: Ssrc;
  readonly kind: MediaKind;
  readonly format: Format;
}

/** How the sender took the last request. It is `untried` again after a key frame that nobody asked for. */
type Manner = 'untried' | 'prompt' | 'deaf';

/** Weir's own requests for a key frame of one stream. Those made close together become one. */
export class KeyFrameRequests {
  sent = 0;
  private readonly timer: Timer;
  private sentAt = Number.NEGATIVE_INFINITY;
  private insisting = false;
  private repeats = 0;
  /** When the first request since the last key frame was sent. */
  private unansweredSince: number | undefined;
  private lastManner: Manner | undefined;

  constructor(private readonly stream: RequestedStream) {
    this.timer = stream.session.timeline.timer(() => this.send());
  }

  /** Whether the sender has agreed to answer. */
  get isAgreed(): boolean {
    const { feedback } = this.stream.format;
    return feedback.includes('nack pli') || feedback.includes('ccm fir');
  }

  get manner(): Manner {
    return this.waited > ANSWER_MS.ignored ? 'deaf' : (this.lastManner ?? 'untried');
  }

  /** Asks once. */
  request(): void {
    if (this.stream.kind === 'video' && !this.timer.armed) this.timer.at(this.sentAt + MIN_INTERVAL_MS);
  }

  /** Asks until `settle` is called, if the sender has agreed to answer. */
  insist(): void {
    this.insisting = this.isAgreed;
    // A new receiver does not wait out the long interval that earlier unanswered requests have led to.
    if (this.repeats > PROMPT_REPEATS) this.startOver();
    this.request();
  }

  /** A stream's first key frame comes whether it was asked for or not, and so says nothing of the sender. */
  onKeyFrame(): void {
    const isAnswer = this.lastManner && this.unansweredSince !== undefined && this.waited < ANSWER_MS.prompt;
    if (isAnswer) this.lastManner = 'prompt';
    else this.lastManner = this.lastManner && this.manner === 'deaf' ? 'deaf' : 'untried';
    this.unansweredSince = undefined;
    this.settle();
  }

  /** Stops asking, because none is needed any more. */
  settle(): void {
    this.insisting = false;
    this.startOver();
  }

  private get waited(): number {
    return this.unansweredSince === undefined ? 0 : this.stream.session.timeline.now - this.unansweredSince;
  }

  private startOver(): void {
    this.repeats = 0;
    this.timer.cancel();
  }

  private send(): void {
    const { session, format, history, ssrc: media } = this.stream;
    const { ssrc } = session;
    this.sentAt = session.timeline.now;
    this.unansweredSince ??= this.sentAt;
    // A repetition keeps its number (RFC 5104 §4.3.1.1).
    if (this.repeats === 0) history.firSerial = (history.firSerial + 1) & 0xff;
    // A sender that negotiated neither may still know PLI, and otherwise skips it (RFC 3550 §6.1).
    const request: Feedback =
      format.feedback.includes('ccm fir') && !format.feedback.includes('nack pli')
        ? { type: 'fir', ssrc, entries: [{ media, serial: history.firSerial }] }
        : { type: 'pli', ssrc, media };
    this.sent++;
    session.meter.count(REQUESTS);
    session.sendFeedback([request]);
    if (!this.insisting) return;
    const pace = Math.max(MIN_INTERVAL_MS, 2 * (session.roundTrip ?? 0));
    this.timer.after(Math.min(pace * 2 ** Math.max(0, ++this.repeats - PROMPT_REPEATS), MAX_INTERVAL_MS));
  }
}
