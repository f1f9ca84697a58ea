import type { Leg } from '../../leg/leg.ts';
import { subscribes } from '../subscription.ts';
import type { Source } from './source.ts';

/** A source must be this many dB louder than one in the mix to take its place. */
const MARGIN = 2;
/** RFC 3550 §5.1. */
const MAX_CSRCS = 15;

/** A set of the sources in a {@link MixFrame}: a bit for each. At most 15 are mixed, and as many fading out. */
export type Mask = number;

/** The sources that are in the mix for one frame. */
export class MixFrame {
  /** Those of the latest `render` that made a sound, in `[0, heardCount)`, and their levels. */
  readonly heard: Source[] = [];
  readonly levels = new Uint8Array(MAX_CSRCS);
  heardCount = 0;
  private readonly mixed: Source[] = [];
  private count = 0;
  private selected = 0;

  /** Takes each source's next frame, and chooses the `limit` loudest. */
  advance(at: number, sources: readonly Source[], limit: number): void {
    const vacancy = this.selected < limit;
    this.selected = 0;
    for (const source of sources) {
      source.listen(at, vacancy);
      source.selected &&= source.loudness > 0;
      if (source.selected) this.selected++;
    }
    this.select(sources, limit);
    this.count = 0;
    for (const source of sources) {
      if (!source.mixed) continue;
      source.fade(at);
      this.mixed[this.count++] = source;
    }
  }

  /** The sources that `leg` is not to hear: its own, and those that it does not subscribe to. */
  hiddenFrom(leg: Leg): Mask {
    let hidden = 0;
    for (let index = 0; index < this.count; index++) {
      if (!subscribes(leg, (this.mixed[index] as Source).leg)) hidden |= 1 << index;
    }
    return hidden;
  }

  /** Adds up all but `hidden`. Taking those from the whole would leave a trace of them. */
  render(hidden: Mask, out: Float32Array): void {
    this.heardCount = 0;
    for (let index = 0; index < this.count; index++) {
      const source = this.mixed[index] as Source;
      if (hidden & (1 << index) || !source.audible) continue;
      const { frame } = source.playout;
      if (this.heardCount === 0) out.set(frame);
      else for (let i = 0; i < out.length; i++) (out[i] as number) += frame[i] as number;
      if (this.heardCount === MAX_CSRCS) continue;
      this.levels[this.heardCount] = source.level;
      this.heard[this.heardCount++] = source;
    }
    if (this.heardCount === 0) out.fill(0);
  }

  private select(sources: readonly Source[], limit: number): void {
    for (;;) {
      let weakest: Source | undefined;
      let challenger: Source | undefined;
      for (const source of sources) {
        if (!source.selected) {
          if (source.loudness > (challenger?.loudness ?? 0)) challenger = source;
        } else if (!weakest || source.loudness < weakest.loudness) {
          weakest = source;
        }
      }
      const beaten = weakest && challenger && challenger.loudness > weakest.loudness + MARGIN;
      if (challenger && this.selected < limit) {
        challenger.selected = true;
        this.selected++;
      } else if (weakest && (beaten || this.selected > limit)) {
        weakest.selected = false;
        this.selected--;
      } else {
        return;
      }
    }
  }
}
