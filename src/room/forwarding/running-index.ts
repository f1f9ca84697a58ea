import type { VideoCounter } from '../../leg/continuity/video-counters.ts';

/**
 * Keeps one of a source's wrapping counters running on from the value last sent. Its gaps stay, and the first
 * source's values are left as they are.
 */
export class RunningIndex {
  private offset = 0;
  private spliced = false;

  constructor(private readonly sent: VideoCounter) {}

  /** Makes the next value, whatever it is, follow the last. */
  splice(): void {
    this.spliced = true;
  }

  /** `fresh` is false for a packet that is late or is being resent. */
  map(value: number, fresh: boolean): number {
    const { sent } = this;
    if (this.spliced) this.offset = sent.last === undefined ? 0 : sent.last + 1 - value;
    const mapped = (value + this.offset) & sent.mask;
    if (fresh || this.spliced) sent.note(mapped);
    this.spliced = false;
    return mapped;
  }
}
