import type { Timeline, Timer } from '../../base/timeline.ts';
import { allocateLayers } from '../../congestion/layer-allocator.ts';
import type { TmmbrLimits } from '../pause/tmmbr-limits.ts';
import { type Limits, lesser, NO_LIMITS } from './choice.ts';
import { type RateRequest, rateControlOf } from './sender-rate-limit.ts';
import type { Track } from './track.ts';
import { levelsOf, levelWithin } from './video-levels.ts';

/** The layers' rates move, so the choice is made again this often. */
const REVIEW_MS = 500;
/** The wait before a step up, after a step down. */
const HOLD_MS = 2000;
/**
 * A sender that follows the limit varies about it. Its temporal layers are dropped only above this factor of
 * the limit.
 */
const LEEWAY = 1.25;

/**
 * Keeps a route's video within its leg's TMMBR. If no level fits, the lowest is sent: a leg that wants no
 * video can pause it.
 */
export class TmmbrLayerLimit {
  /** What to ask of the track's sender (RFC 5104 §3.5.4.3). */
  request: RateRequest | undefined;
  private track: Track | undefined;
  private limits = NO_LIMITS;
  private fellAt = Number.NEGATIVE_INFINITY;
  private readonly timer: Timer;

  /** `review` is called when the choice is due to be made again, and must call `narrow`. */
  constructor(
    private readonly timeline: Timeline,
    private readonly tmmbr: TmmbrLimits,
    review: () => void,
  ) {
    this.timer = timeline.timer(review);
  }

  /** Takes what the route would send with no limit, if anything, and returns what it may. */
  narrow(track: Track | undefined, wanted: Limits): Limits {
    const rate = this.tmmbr.bitrate;
    if (track !== this.track || rate === undefined) this.limits = NO_LIMITS;
    this.track = track;
    if (!track || rate === undefined) {
      this.request = undefined;
      this.timer.cancel();
      return wanted;
    }
    const control = rateControlOf(track);
    this.request = control && { ...control, rate };
    this.limits = this.choose(track, wanted, control ? LEEWAY * rate : rate);
    if (!this.timer.armed) this.timer.after(REVIEW_MS);
    return lesser(wanted, this.limits);
  }

  private choose(track: Track, wanted: Limits, maxRate: number): Limits {
    const { now } = this.timeline;
    const levels = levelsOf(track, wanted);
    const flow = {
      priority: 1,
      levels: levels.map(({ rate }) => rate),
      level: levelWithin(levels, this.limits),
      mayStepUp: now - this.fellAt >= HOLD_MS,
    };
    const next = Math.max(0, allocateLayers([flow], maxRate, maxRate).levels.get(flow) as number);
    if (next < flow.level) this.fellAt = now;
    return levels[next] ?? NO_LIMITS;
  }
}
