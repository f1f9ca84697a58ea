/** The least transit time is measured over windows of this many ms. */
const WINDOW = 3000;
/** A change of offset below this many ms is taken for noise. Following it would put clicks in the audio. */
export const TOLERANCE = 10;

/**
 * The least of a stream's arrival times minus its media times.
 *
 * Video with B-frames sends most frames well before they are due. Only a *trough*, which is shown before the
 * frames on both sides of it, is sent on time, so a window that has troughs is measured by those alone.
 */
export class Transit {
  least = 0;
  /** Until it is in use, `least` follows every packet, and afterwards only whole windows. */
  isInUse = false;
  private window = { end: 0, ofAll: Number.POSITIVE_INFINITY, ofTroughs: Number.POSITIVE_INFINITY };
  /** The latest frame, and whether it is shown before the one that was sent ahead of it. */
  private frame = { mediaTime: 0, arrival: 0, fell: false };

  constructor(private readonly isVideo: boolean) {}

  /** Takes the arrival of media time 0. */
  start(arrival: number): void {
    this.least = arrival;
    this.window.end = arrival + WINDOW;
  }

  /** Takes the stream's newest packet. */
  note(mediaTime: number, arrival: number): void {
    const { window, frame } = this;
    window.ofAll = Math.min(window.ofAll, arrival - mediaTime);
    if (this.isVideo && mediaTime !== frame.mediaTime) {
      const fell = mediaTime < frame.mediaTime;
      if (frame.fell && !fell) window.ofTroughs = Math.min(window.ofTroughs, frame.arrival - frame.mediaTime);
      this.frame = { mediaTime, arrival, fell };
    }
    const least = Number.isFinite(window.ofTroughs) ? window.ofTroughs : window.ofAll;
    if (!this.isInUse) this.least = least;
    if (arrival < window.end) return;
    if (Math.abs(least - this.least) > TOLERANCE) this.least = least;
    this.window = {
      end: arrival + WINDOW,
      ofAll: Number.POSITIVE_INFINITY,
      ofTroughs: Number.POSITIVE_INFINITY,
    };
  }
}
