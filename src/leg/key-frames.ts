import { counter } from '../base/meter.ts';
import type { Timer } from '../base/timeline.ts';
import type { Feedback } from '../wire/rtcp/packets.ts';
import type { Stream } from './stream.ts';

const REQUESTS = counter('weir_key_frame_requests_total', 'PLIs and FIRs that Weir itself sent.');

const MIN_INTERVAL_MS = 500;

/** Weir's own requests for a key frame of one stream. Those made close together become one. */
export class KeyFrameRequests {
  private readonly timer: Timer;
  private sentAt = Number.NEGATIVE_INFINITY;
  private serial = 0;

  constructor(private readonly stream: Stream) {
    this.timer = stream.session.timeline.timer(() => this.send());
  }

  request(): void {
    if (this.stream.kind === 'video' && !this.timer.armed) this.timer.at(this.sentAt + MIN_INTERVAL_MS);
  }

  close(): void {
    this.timer.cancel();
  }

  private send(): void {
    const { session, format, ssrc: media } = this.stream;
    const { ssrc } = session;
    this.sentAt = session.timeline.now;
    this.serial = (this.serial + 1) & 0xff;
    // A sender that negotiated neither may still know PLI, and otherwise skips it (RFC 3550 §6.1).
    const request: Feedback =
      format.feedback.includes('ccm fir') && !format.feedback.includes('nack pli')
        ? { type: 'fir', ssrc, entries: [{ media, serial: this.serial }] }
        : { type: 'pli', ssrc, media };
    session.meter.count(REQUESTS);
    session.sendFeedback([request]);
  }
}
