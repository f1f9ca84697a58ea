import type { Timer } from '../../base/timeline.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { Consensus } from '../pause/consensus.ts';

/**
 * A request is repeated this often in case it was lost, since the sender keeps to the last one that it got.
 */
const REPEAT_MS = 1000;
const LIFT_REPEATS = 3;
const NO_LIMIT = 1_000_000_000;
const MIN_CHANGE = 0.01;
/**
 * Weir's rates count headers. A REMB does not, and an encoder that is given a TMMBR may not, so this share is
 * asked for.
 */
export const PAYLOAD_SHARE = 0.95;

/** How a stream's sender can be asked to lower its rate. */
export interface RateControl {
  readonly stream: ReceiveStream;
  readonly by: 'remb' | 'tmmbr';
  readonly consensus: Consensus;
}

export interface RateRequest extends RateControl {
  readonly rate: number;
}

/**
 * Returns undefined unless the track has one viewer and one spatial layer. REMB is used only if this is the
 * sender's only video, since a REMB limits all of them together.
 */
export function rateControlOf(track: {
  readonly simulcast: boolean;
  readonly scalable: object | undefined;
  readonly followers: { readonly size: number };
  readonly stream: ReceiveStream;
  sourceOf(stream: ReceiveStream): { readonly pause: { readonly consensus: Consensus } } | undefined;
}): RateControl | undefined {
  const { simulcast, scalable, followers, stream } = track;
  const consensus = track.sourceOf(stream)?.pause.consensus;
  if (!consensus || simulcast || scalable || followers.size > 1 || stream.tap?.receivers) return undefined;
  const { feedback } = stream.format;
  const videos = stream.siblings().filter(({ kind, isRepair }) => kind === 'video' && !isRepair);
  if (feedback.includes('goog-remb') && videos.length === 1) return { stream, by: 'remb', consensus };
  return feedback.includes('ccm tmmbr') ? { stream, by: 'tmmbr', consensus } : undefined;
}

/**
 * Lifts a limit that Weir had put on a new stream's sender before a restart. A route that needs one sets it
 * again.
 */
export function liftEarlierLimit(stream: ReceiveStream, consensus: Consensus): void {
  const by = stream.history.limitedBy;
  if (by) new SenderRateLimit({ stream, by, consensus }).lift();
}

/** Asks a stream's sender to stay below a rate. */
export class SenderRateLimit {
  private bitrate = NO_LIMIT;
  private repeatsLeft = 0;
  private readonly timer: Timer;

  constructor(readonly control: RateControl) {
    this.timer = control.stream.session.timeline.timer(() => this.send());
  }

  set(rate: number): void {
    const bitrate = Math.min(Math.round(rate * PAYLOAD_SHARE), NO_LIMIT);
    if (Math.abs(bitrate - this.bitrate) < MIN_CHANGE * this.bitrate) return;
    this.bitrate = bitrate;
    this.repeatsLeft = Number.POSITIVE_INFINITY;
    this.control.stream.history.setLimitedBy(this.control.by);
    this.send();
  }

  lift(): void {
    this.bitrate = NO_LIMIT;
    this.repeatsLeft = LIFT_REPEATS;
    this.control.stream.history.setLimitedBy(undefined);
    this.send();
  }

  private send(): void {
    const { stream, by, consensus } = this.control;
    const { session, ssrc, member } = stream;
    const { bitrate } = this;
    // A lift is not repeated once another limit has been set.
    if (bitrate === NO_LIMIT && stream.history.limitedBy) return;
    if (by === 'tmmbr') consensus.limit(bitrate);
    else session.sendFeedback([{ type: 'remb', ssrc: session.ssrc, bitrate, streams: [ssrc] }]);
    if (--this.repeatsLeft > 0 && member.stream === stream) this.timer.after(REPEAT_MS);
    else this.timer.cancel();
  }
}
