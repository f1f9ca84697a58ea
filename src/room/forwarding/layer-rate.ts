import { TOP_LAYER } from '../../wire/payload/video-header.ts';
import type { ParsedPacket } from './parsed-packet.ts';

const LAYERS = TOP_LAYER + 1;
const WINDOW_MS = 400;
/** A longer gap means that the stream had stopped, which says nothing of its rate while it runs. */
const MAX_GAP_MS = 2000;
/** A stream that leaves this long between frames is slow. Its gap is taken to be at most `most`. */
const SLOW_GAP_MS = { least: 400, most: 10_000 };
/**
 * A long gap is forgotten over this much time of faster frames, so that it outlasts the animation between
 * slides.
 */
const GAP_MEMORY_MS = 3000;
const WEIGHT = 0.4;
/**
 * A key frame's bytes are averaged over this long. Each switch brings one, whose rate would otherwise undo
 * the switch.
 */
const KEY_FRAME_MS = 10_000;
/** The bytes that IP, UDP and SRTP add to a packet. */
const OVERHEAD = 40;

/**
 * Measures a video stream's bitrate by spatial and temporal layer. The figures are kept while the stream is
 * stopped.
 */
export class LayerRate {
  /** The longest recent gap between frames, in ms, that was not a stop. It is 0 until the second frame. */
  frameGap = 0;
  private frameAt = Number.NEGATIVE_INFINITY;
  private lastGap = 0;
  /** The highest spatial layer that is being sent. */
  topSpatial = 0;
  private topInWindow = 0;
  /** These two hold the temporal layers of one spatial layer after another. */
  private readonly rates = new Float64Array(LAYERS * LAYERS);
  private readonly bytes = new Float64Array(LAYERS * LAYERS);
  private readonly keyRates = new Float64Array(LAYERS);
  /** Whether a spatial layer does without those below it, apart from their key frames. */
  private standsAlone = false;
  private measured = false;
  private since = Number.NEGATIVE_INFINITY;
  /**
   * This is never true for two frames in a row, so that a stream of nothing but key frames is measured like
   * any other.
   */
  private inKeyFrame = false;

  note({ packet, video, newFrame }: ParsedPacket): void {
    if (newFrame) {
      this.noteGap(packet.arrival, video.key);
      if (packet.arrival - this.since >= WINDOW_MS) this.roll(packet.arrival);
      this.inKeyFrame = video.key && !this.inKeyFrame;
    }
    const bytes = packet.end - packet.start + OVERHEAD;
    const { spatial } = video;
    if (this.inKeyFrame) (this.keyRates[spatial] as number) += (8000 * bytes) / KEY_FRAME_MS;
    else (this.bytes[spatial * LAYERS + video.temporal] as number) += bytes;
    if (spatial === 0 && !this.inKeyFrame) this.standsAlone = video.standsAlone;
    if (spatial <= this.topInWindow) return;
    this.topInWindow = spatial;
    this.topSpatial = Math.max(this.topSpatial, spatial);
  }

  /**
   * The rate in bit/s of each temporal layer together with those below it; empty until it has been measured.
   */
  get steps(): number[] {
    return this.stepsOf(0, TOP_LAYER);
  }

  /** As `steps`, for one spatial layer and what it depends on. */
  stepsUpTo(top: number): number[] {
    return this.stepsOf(this.standsAlone ? top : 0, top);
  }

  private stepsOf(lowest: number, top: number): number[] {
    const steps: number[] = [];
    let sum = 0;
    for (let spatial = 0; spatial <= top; spatial++) sum += this.keyRates[spatial] as number;
    for (let temporal = 0; temporal < LAYERS; temporal++) {
      let rate = 0;
      for (let spatial = lowest; spatial <= top; spatial++)
        rate += this.rates[spatial * LAYERS + temporal] as number;
      if (rate < 1) continue;
      while (steps.length < temporal) steps.push(sum);
      sum += rate;
      steps.push(sum);
    }
    return steps;
  }

  /** The rate in bit/s of the whole stream; 0 until it has been measured. */
  get total(): number {
    return this.steps.at(-1) ?? 0;
  }

  /**
   * An encoder that had stopped a layer restarts it with a key frame, so one such gap does not show a slow
   * source.
   */
  private noteGap(now: number, isKey: boolean): void {
    const gap = now - this.frameAt;
    this.frameAt = now;
    if (!Number.isFinite(gap)) return;
    if (gap < SLOW_GAP_MS.least) this.frameGap = Math.max(gap, this.frameGap * (1 - gap / GAP_MEMORY_MS));
    else if (!isKey || this.lastGap >= SLOW_GAP_MS.least || this.frameGap === 0)
      this.frameGap = Math.min(Math.max(gap, (gap + this.frameGap) / 2), SLOW_GAP_MS.most);
    this.lastGap = gap;
  }

  private roll(now: number): void {
    const elapsed = now - this.since;
    if (elapsed <= MAX_GAP_MS + this.frameGap) {
      for (let layer = 0; layer < this.rates.length; layer++) {
        const error = (8000 * (this.bytes[layer] as number)) / elapsed - (this.rates[layer] as number);
        (this.rates[layer] as number) += this.measured ? WEIGHT * error : error;
      }
      for (let spatial = 0; spatial < LAYERS; spatial++)
        (this.keyRates[spatial] as number) *= Math.max(0, 1 - elapsed / KEY_FRAME_MS);
      this.measured = true;
    }
    this.topSpatial = this.topInWindow;
    this.topInWindow = 0;
    this.bytes.fill(0);
    this.since = now;
  }
}
