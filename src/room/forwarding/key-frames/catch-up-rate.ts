import { type ExtendedSequence, type Sequence, sequenceDistance } from '../../../wire/numbers.ts';

/** Rates here are in bytes per ms. This many bit/s make one. */
const BITS = 8000;
/** A short history goes at 2 Mbit/s, and so takes less time. */
const LEAST_RATE = 250;
/**
 * With per-packet feedback, a replay starts at this share of the rate that would send the history in `ms`,
 * and doubles that at this interval. Congestion control then sees a narrow path before it is flooded.
 */
const SLOW_START = { ms: 1000, share: 1 / 8, doublingMs: 200 };
/**
 * Without it, a full path shows only by its losses, which grow with the peak rate. So the history is spread
 * evenly over this many ms.
 */
const EVEN_MS = 1450;
/**
 * A path is full if it loses more than this share of so many packets, in so many separate gaps. One long gap
 * is an outage.
 */
const OVERFLOW = { loss: 0.3, packets: 32, gaps: 4 };
/** A full path is given this long to drain, in ms, and then this share of what it delivered. */
const BACK_OFF = { ms: 200, share: 0.85 };
/** The share of a stated limit that is left after IP, UDP and SRTP headers, and the audio. */
const USABLE = 0.9;
/** Whatever the limits, a replay gains on the live stream by this factor. */
const LEAST_SPEED = 1.1;
/** Nor does it go under 64 kbit/s, as that of a still source otherwise could. */
const LEAST_LIMIT = 8;

/** What is known of the path to a receiver. Rates are in bit/s. */
export interface ReceiverPath {
  readonly hasPacketFeedback: boolean;
  /** The `b=AS` or `b=TIAS` of its session, and its TMMBR. */
  readonly bandwidth: number | undefined;
  readonly bitrateLimit: number | undefined;
  /** The number of the last packet that it was sent. */
  readonly lastSent: ExtendedSequence;
}

/** How fast one replay may go. Congestion control limits it further. */
export class CatchUpRate {
  /** How many bytes may be sent now. */
  private budget = 0;
  private share = SLOW_START.share;
  private restMs = 0;
  /** What the replay has sent, over how many ms, and the receiver's numbers that it lies between. */
  private readonly sent = { bytes: 0, ms: 0, first: 0, last: 0 };
  /** The highest packet asked for, and how many packets and gaps have been since `from`. */
  private asked: { from: Sequence; highest: Sequence; count: number; gaps: number } | undefined;

  /** `ceiling` is what an earlier replay found the path to carry. */
  constructor(
    private readonly path: ReceiverPath,
    private readonly backlog: number,
    private ceiling = Number.POSITIVE_INFINITY,
  ) {}

  get mayContinue(): boolean {
    return this.budget >= 0 && this.restMs <= 0;
  }

  /** Is called after each packet has been sent. */
  spend(bytes: number): void {
    const { sent } = this;
    this.budget -= bytes;
    sent.last = this.path.lastSent;
    if (sent.bytes === 0) sent.first = sent.last;
    sent.bytes += bytes;
  }

  /** `liveBitrate` is that of the packets which join the history meanwhile. */
  advance(ms: number, liveBitrate: number, isInKeyFrame: boolean): void {
    this.restMs -= ms;
    if (this.restMs > 0) return;
    const { hasPacketFeedback } = this.path;
    const live = liveBitrate / BITS;
    const fastest = Math.max(this.backlog / (hasPacketFeedback ? SLOW_START.ms : EVEN_MS), LEAST_RATE);
    const isSlow = hasPacketFeedback && !isInKeyFrame;
    const limit = Math.max(this.limit(liveBitrate), LEAST_SPEED * live, LEAST_LIMIT);
    this.budget = Math.min(0, this.budget) + ms * Math.min(limit, live + fastest * (isSlow ? this.share : 1));
    this.sent.ms += ms;
    if (isSlow) this.share = Math.min(1, this.share * 2 ** (ms / SLOW_START.doublingMs));
  }

  /** Takes a NACK. If that shows the path to be full, it slows down and returns the path's new ceiling. */
  onNack(sequences: readonly Sequence[]): number | undefined {
    const { sent } = this;
    if (sent.bytes === 0) return undefined;
    for (const sequence of sequences) {
      if (sequenceDistance(sequence, sent.first) < 0 || sequenceDistance(sequence, sent.last) > 0) continue;
      this.asked ??= { from: sequence, highest: sequence, count: 0, gaps: 0 };
      const { asked } = this;
      const step = sequenceDistance(sequence, asked.highest);
      if (step <= 0) continue;
      if (step > 1) asked.gaps++;
      asked.highest = sequence;
      asked.count++;
      const span = sequenceDistance(sequence, asked.from);
      if (span < OVERFLOW.packets || asked.gaps < OVERFLOW.gaps) continue;
      if (asked.count > OVERFLOW.loss * span) return this.backOff(1 - asked.count / span);
      asked.from = sequence;
      asked.count = asked.gaps = 0;
    }
    return undefined;
  }

  /** Sends nothing while the path drains. */
  rest(): void {
    this.restMs = BACK_OFF.ms;
  }

  /** A bandwidth that the live stream exceeds is not meant for it, as when only the audio states one. */
  private limit(liveBitrate: number): number {
    const { bandwidth = 0, bitrateLimit = Number.POSITIVE_INFINITY } = this.path;
    const stated = bandwidth > liveBitrate ? Math.min(bandwidth, bitrateLimit) : bitrateLimit;
    return Math.min(this.ceiling, (USABLE * stated) / BITS);
  }

  private backOff(delivered: number): number {
    const { bytes, ms } = this.sent;
    this.ceiling = Math.min(this.ceiling, (BACK_OFF.share * delivered * bytes) / ms);
    this.sent.bytes = this.sent.ms = 0;
    this.asked = undefined;
    return this.ceiling;
  }
}
