import type { LegState } from '../../../leg/state.ts';
import type { MixInput } from './mix-input.ts';

/** An input must be this many dB louder than one in the mix to replace it. */
const MARGIN = 2;
/** The longest CSRC list (RFC 3550 §5.1). */
const MAX_CSRCS = 15;

/**
 * A set of a {@link MixFrame}'s inputs, with one bit for each. At most 15 are mixed, and 15 more may be
 * fading out.
 */
export type Mask = number;

/** Chooses the inputs that are mixed in each frame, and adds them up. */
export class MixFrame {
  /**
   * The inputs that were audible in the last `render`. Only the first `heardCount` entries are valid, here
   * and in `levels`.
   */
  readonly heard: MixInput[] = [];
  readonly levels = new Uint8Array(MAX_CSRCS);
  heardCount = 0;
  private readonly mixed: MixInput[] = [];
  private count = 0;
  private selected = 0;

  /** Reads each input's next frame, and selects the `limit` loudest inputs. */
  advance(at: number, inputs: readonly MixInput[], limit: number): void {
    const hasRoom = this.selected < limit;
    this.selected = 0;
    for (const input of inputs) {
      input.readFrame(at, hasRoom);
      input.selected &&= input.loudness > 0;
      if (input.selected) this.selected++;
    }
    this.select(inputs, limit);
    this.count = 0;
    for (const input of inputs) {
      if (!input.mixed) continue;
      input.fade(at);
      this.mixed[this.count++] = input;
    }
  }

  /** The inputs to leave out of an output's mix, such as its own leg's. */
  hiddenFrom(output: { hears(source: LegState): boolean }): Mask {
    let hidden = 0;
    for (let index = 0; index < this.count; index++) {
      if (!output.hears((this.mixed[index] as MixInput).leg)) hidden |= 1 << index;
    }
    return hidden;
  }

  /**
   * Sums every input but the `hidden` ones. Subtracting those from the whole mix would leave rounding errors.
   */
  render(hidden: Mask, out: Float32Array): void {
    this.heardCount = 0;
    for (let index = 0; index < this.count; index++) {
      const input = this.mixed[index] as MixInput;
      if (hidden & (1 << index) || !input.audible) continue;
      const { frame } = input.playout;
      if (this.heardCount === 0) out.set(frame);
      else for (let i = 0; i < out.length; i++) (out[i] as number) += frame[i] as number;
      if (this.heardCount === MAX_CSRCS) continue;
      this.levels[this.heardCount] = input.level;
      this.heard[this.heardCount++] = input;
    }
    if (this.heardCount === 0) out.fill(0);
  }

  private select(inputs: readonly MixInput[], limit: number): void {
    for (;;) {
      let weakest: MixInput | undefined;
      let challenger: MixInput | undefined;
      for (const input of inputs) {
        if (!input.selected) {
          if (input.loudness > (challenger?.loudness ?? 0)) challenger = input;
        } else if (!weakest || input.loudness < weakest.loudness) {
          weakest = input;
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
