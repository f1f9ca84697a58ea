import type { Timer } from '../../base/timeline.ts';
import type { Stream } from '../../leg/stream.ts';

/** A REMB holds until the next, so one that is lost must be made good. */
const REPEAT_MS = 1000;
const LIFT_REPEATS = 3;
const NO_LIMIT = 1_000_000_000;
const MIN_CHANGE = 0.01;
/** A REMB counts payload; a rate here counts headers too. */
const PAYLOAD_SHARE = 0.95;

/** Asks a stream's sender, by REMB, to stay below a rate. */
export class Ceiling {
  private bitrate = NO_LIMIT;
  private repeatsLeft = 0;
  private readonly timer: Timer;

  constructor(readonly stream: Stream) {
    this.timer = stream.session.timeline.timer(() => this.send());
  }

  set(rate: number): void {
    const bitrate = Math.round(rate * PAYLOAD_SHARE);
    if (Math.abs(bitrate - this.bitrate) < MIN_CHANGE * this.bitrate) return;
    this.bitrate = bitrate;
    this.repeatsLeft = Number.POSITIVE_INFINITY;
    this.send();
  }

  lift(): void {
    this.bitrate = NO_LIMIT;
    this.repeatsLeft = LIFT_REPEATS;
    this.send();
  }

  private send(): void {
    const { session, ssrc, member } = this.stream;
    session.sendFeedback([{ type: 'remb', ssrc: session.ssrc, bitrate: this.bitrate, streams: [ssrc] }]);
    if (--this.repeatsLeft > 0 && member.stream === this.stream) this.timer.after(REPEAT_MS);
    else this.timer.cancel();
  }
}
