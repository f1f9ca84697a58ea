import { FRAME, type SampleRate } from '../../audio/pcm.ts';
import type { Meter, Series } from '../../base/meter.ts';
import type { Timeline, Timer } from '../../base/timeline.ts';
import { FRAMES, LATE_FRAMES } from './metrics.ts';

/** The rate of all decoded audio. */
export const RATE: SampleRate = 48_000;

/**
 * After a stall, at most this many overdue frames are still made. Older ones would reach receivers too late.
 */
const MAX_BACKLOG = 5;

export interface FrameListener {
  /** Called once per frame. `at` is when the frame was due, however late the call is. */
  onFrame(at: number): void;
  /** Called after a stall, with the number of frames that are left out before the next one. */
  onSkip(frames: number): void;
}

/**
 * Ticks once a frame. Each tick is due a whole number of frames after the start, so lateness never adds up.
 */
export class FrameClock {
  private readonly timer: Timer;
  private readonly frames: Series;
  private readonly late: Series;
  /** When the next frame is due. */
  due = 0;

  constructor(
    private readonly timeline: Timeline,
    meter: Meter,
    private readonly listener: FrameListener,
  ) {
    this.timer = timeline.timer(() => this.tick());
    this.frames = meter.series(FRAMES);
    this.late = meter.series(LATE_FRAMES);
  }

  start(): void {
    if (this.timer.armed) return;
    // Whole milliseconds add up without rounding.
    this.due = Math.floor(this.timeline.now) + FRAME;
    this.timer.at(this.due);
  }

  stop(): void {
    this.timer.cancel();
  }

  private tick(): void {
    const behind = Math.floor((this.timeline.now - this.due) / FRAME);
    const skipped = Math.max(0, behind - MAX_BACKLOG);
    const at = this.due + skipped * FRAME;
    this.frames.value++;
    if (behind > 0) this.late.value += 1 + skipped;
    this.due = at + FRAME;
    this.timer.at(this.due);
    if (skipped > 0) this.listener.onSkip(skipped);
    this.listener.onFrame(at);
  }
}
