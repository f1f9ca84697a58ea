import type { Timeline, Timer } from '../../base/timeline.ts';
import { place } from '../../congestion/ladder.ts';
import type { TmmbrLimits } from '../pause/tmmbr-limits.ts';
import { type Limits, lesser, NO_LIMITS } from './choice.ts';
import { ladder, rungAt } from './rungs.ts';
import { leverOn, type Slowing } from './sender-rate-limit.ts';
import type { Track } from './track.ts';

/** The layers' rates move, so the choice is made again this often. */
const REVIEW_MS = 500;
/** The wait before a step up, after a step down. */
const HOLD_MS = 2000;
/** A sender that follows the limit hovers about it, and is not to lose half its frames for that. */
const LEEWAY = 1.25;

/** Keeps a route's video within its leg's TMMBR. Where nothing fits it sends the least: a leg that wants none can pause. */
export class TmmbrLayerLimit {
  /** What to ask of the track's sender (RFC 5104 §3.5.4.3). */
  request: Slowing | undefined;
  private track: Track | undefined;
  private limits = NO_LIMITS;
  private fellAt = Number.NEGATIVE_INFINITY;
  private readonly timer: Timer;

  /** `review` is to call `narrow`. */
  constructor(
    private readonly timeline: Timeline,
    private readonly bounds: TmmbrLimits,
    review: () => void,
  ) {
    this.timer = timeline.timer(review);
  }

  /** Takes what the route would send with no limit, if anything, and returns what it may. */
  narrow(track: Track | undefined, wanted: Limits): Limits {
    const rate = this.bounds.bitrate;
    if (track !== this.track || rate === undefined) this.limits = NO_LIMITS;
    this.track = track;
    if (!track || rate === undefined) {
      this.request = undefined;
      this.timer.cancel();
      return wanted;
    }
    const lever = leverOn(track);
    this.request = lever && { ...lever, rate };
    this.limits = this.choose(track, wanted, lever ? LEEWAY * rate : rate);
    if (!this.timer.armed) this.timer.after(REVIEW_MS);
    return lesser(wanted, this.limits);
  }

  private choose(track: Track, wanted: Limits, budget: number): Limits {
    const { now } = this.timeline;
    const rungs = ladder(track, wanted);
    const climber = {
      priority: 1,
      rungs: rungs.map(({ rate }) => rate),
      rung: rungAt(rungs, this.limits),
      mayClimb: now - this.fellAt >= HOLD_MS,
    };
    const next = Math.max(0, place([climber], budget, budget).rungs.get(climber) as number);
    if (next < climber.rung) this.fellAt = now;
    return rungs[next] ?? NO_LIMITS;
  }
}
