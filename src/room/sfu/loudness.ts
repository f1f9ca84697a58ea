/** Levels count from this many dB below overload. */
const FLOOR = 70;
/**
 * The peak is held for `PEAK_HOLD_MS`, which bridges the gaps between syllables, and then falls by 60 dB a
 * second.
 */
const PEAK_HOLD_MS = 200;
const PEAK_FALL_PER_MS = 0.06;
/** The time constant of the mean. */
const MEAN_MS = 1000;
/** A packet stands for at most this many ms. The rest of a longer gap, as under DTX, counts as silence. */
const MAX_PACKET_MS = 60;
/** The lead in dB that lets one source replace another: at once by its peak, or in time by its mean. */
const MARGIN = { peak: 10, mean: 3 };

/** How loud a source is, in dB above `FLOOR`. */
export interface Levels {
  peak: number;
  mean: number;
}

/** Follows the audio levels of one source's packets. `peak` and `mean` hold for the time last given. */
export class Loudness implements Levels {
  peak = 0;
  mean = 0;
  private heldPeak = 0;
  private peakAt = 0;
  private meanAt = 0;
  private heardAt = 0;

  /** Takes a packet's level, in dB below overload (RFC 6464). */
  hear(level: number, now: number): void {
    const loudness = Math.max(0, FLOOR - level);
    this.advance(now);
    this.mean += (loudness * Math.min(now - this.heardAt, MAX_PACKET_MS)) / MEAN_MS;
    this.heardAt = now;
    if (loudness < this.peak) return;
    this.peak = this.heldPeak = loudness;
    this.peakAt = now;
  }

  /** Lets the levels fall until `now`, since a source that has stopped sends nothing to lower them. */
  advance(now: number): void {
    if (now <= this.meanAt) return;
    this.mean /= 1 + (now - this.meanAt) / MEAN_MS;
    this.meanAt = now;
    this.peak = Math.max(0, this.heldPeak - PEAK_FALL_PER_MS * Math.max(0, now - this.peakAt - PEAK_HOLD_MS));
  }

  /**
   * Whether it is so much louder than `other` that it should replace it. The margins keep equals from
   * alternating.
   */
  beats(other: Levels): boolean {
    return (
      this.peak > other.peak + MARGIN.peak || (this.peak > other.peak && this.mean > other.mean + MARGIN.mean)
    );
  }
}
