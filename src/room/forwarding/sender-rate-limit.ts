import type { Timer } from '../../base/timeline.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { Consensus } from '../pause/consensus.ts';
import type { Track } from './track.ts';

/** A request holds until the next, so one that is lost must be made good. */
const REPEAT_MS = 1000;
const LIFT_REPEATS = 3;
const NO_LIMIT = 1_000_000_000;
const MIN_CHANGE = 0.01;
/** A rate here counts headers. A REMB does not, and an encoder that is given a TMMBR may not. */
const PAYLOAD_SHARE = 0.95;

/** A way to slow a stream's sender. */
export interface Lever {
  readonly stream: ReceiveStream;
  readonly by: 'remb' | 'tmmbr';
  readonly consensus: Consensus;
}

export interface Slowing extends Lever {
  readonly rate: number;
}

/** A sender is slowed only for its one viewer, and by REMB only if this is its one video, as that covers them all. */
export function leverOn(track: Track): Lever | undefined {
  const { simulcast, followers, stream } = track;
  const consensus = track.layerOf(stream)?.demand.consensus;
  if (!consensus || simulcast || followers.size > 1) return undefined;
  const { feedback } = stream.format;
  const videos = [...stream.session.streams()].filter(({ kind, isRepair }) => kind === 'video' && !isRepair);
  if (feedback.includes('goog-remb') && videos.length === 1) return { stream, by: 'remb', consensus };
  return feedback.includes('ccm tmmbr') ? { stream, by: 'tmmbr', consensus } : undefined;
}

/** Asks a stream's sender to stay below a rate. */
export class SenderRateLimit {
  private bitrate = NO_LIMIT;
  private repeatsLeft = 0;
  private readonly timer: Timer;

  constructor(readonly lever: Lever) {
    this.timer = lever.stream.session.timeline.timer(() => this.send());
  }

  set(rate: number): void {
    const bitrate = Math.min(Math.round(rate * PAYLOAD_SHARE), NO_LIMIT);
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
    const { stream, by, consensus } = this.lever;
    const { session, ssrc, member } = stream;
    const { bitrate } = this;
    if (by === 'tmmbr') consensus.limit(bitrate);
    else session.sendFeedback([{ type: 'remb', ssrc: session.ssrc, bitrate, streams: [ssrc] }]);
    if (--this.repeatsLeft > 0 && member.stream === stream) this.timer.after(REPEAT_MS);
    else this.timer.cancel();
  }
}
