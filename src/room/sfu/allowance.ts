import { PAUSED } from '../../congestion/ladder.ts';
import { STARVED } from '../../leg/congestion/metrics.ts';
import type { FollowingClaim, SteppedClaim, VideoClaim, VideoFlow } from '../../leg/congestion/sharing.ts';
import type { Section } from '../../leg/section.ts';
import type { Stream } from '../../leg/stream.ts';
import { Ceiling } from './ceiling.ts';
import { type Limits, NO_LIMITS } from './choice.ts';
import type { Layer } from './layer.ts';
import type { Resender } from './resender.ts';
import type { Track } from './track.ts';

/** Taken for a layer that has not been measured: the smallest, in bit/s, and each step up from it. */
const GUESS = { rate: 150_000, factor: 3 };
/** The wait before a step up, after a step down. It doubles when the step down undoes a recent step up. */
const HOLD_MS = { first: 2000, last: 8000 };
const UNDONE_WITHIN_MS = 10_000;
/** How long the key frame of a step up takes to be asked for, and to drain from a nearly full link. */
const SETTLE_MS = 3000;
/** A layer that would overflow the whole link by this much is not sent even until the next takes over. */
const OVERFLOW = 1.3;
/** The least that a sender is asked to fall to, and the least and most room that it is offered to grow. */
const FOLLOWING = { least: 60_000, first: 300_000, growth: 1.5 };
/** A sender that stays this far above what it was asked for, this long, is not asked again. */
const DEAF = { excess: 1.4, afterMs: 2500 };

interface Rung extends Limits {
  rate: number;
}

/** What a route is given by its leg's congestion control, as the layers that it may send. */
export class Allowance implements VideoFlow {
  /** Its share in bit/s, while the link is limited. */
  rate: number | undefined;
  private track: Track | undefined;
  private wanted: Limits = NO_LIMITS;
  /** Undefined while there is no room for the video at all. */
  private granted: Limits | undefined = NO_LIMITS;
  private ceiling: Ceiling | undefined;
  private hold = HOLD_MS.first;
  private fellAt = Number.NEGATIVE_INFINITY;
  private roseAt = Number.NEGATIVE_INFINITY;
  private obeyedAt = 0;
  private deaf: Stream | undefined;

  constructor(
    private readonly section: Section,
    private readonly resender: Resender,
    private readonly changed: () => void,
  ) {
    section.session.leg.congestion.videos.add(this);
  }

  get canPad(): boolean {
    return this.track !== undefined && this.resender.canPad;
  }

  /** Takes what the route would send on a wide link, if anything, and returns what it may. */
  narrow(track: Track | undefined, wanted: Limits | undefined): Limits | undefined {
    this.track = wanted && track;
    this.wanted = wanted ?? NO_LIMITS;
    if (!this.track) this.clear();
    const { granted } = this;
    if (!wanted || !granted) return undefined;
    return {
      spatial: Math.min(wanted.spatial, granted.spatial),
      temporal: Math.min(wanted.temporal, granted.temporal),
    };
  }

  /** Whether a layer above the granted one may stand in for it. */
  bears(layer: Layer): boolean {
    if ((this.track?.layers.indexOf(layer) ?? 0) <= (this.granted?.spatial ?? 0)) return true;
    return (layer.rate.steps.at(-1) ?? 0) <= OVERFLOW * this.section.session.leg.congestion.rate;
  }

  claim(): VideoClaim | undefined {
    const { track } = this;
    const rungs = track ? ladder(track, this.wanted) : [];
    if (!track || rungs.length === 0) return undefined;
    const { sources = {}, video = 1 } =
      this.section.session.leg.description.options.congestion?.priority ?? {};
    const priority = (Object.hasOwn(sources, track.leg.id) ? sources[track.leg.id] : undefined) ?? video;
    const leads = this.canLead(track);
    if (!leads || this.ceiling?.stream !== track.stream) this.liftCeiling();
    if (!leads) return this.stepped(priority, rungs);
    this.ceiling ??= new Ceiling(track.stream);
    if (this.granted && (this.rate ?? FOLLOWING.least) >= FOLLOWING.least)
      return this.following(this.ceiling, priority, rungs);
    this.ceiling.set(FOLLOWING.least);
    return this.stepped(priority, rungs);
  }

  release(): void {
    const restrained = this.granted !== NO_LIMITS;
    this.clear();
    if (restrained) this.changed();
  }

  pad(): boolean {
    return this.resender.pad();
  }

  close(): void {
    this.clear();
    this.section.session.leg.congestion.videos.delete(this);
  }

  private get now(): number {
    return this.section.session.timeline.now;
  }

  /** A sender is slowed only for its one viewer, and only if this is its one video, as a REMB covers them all. */
  private canLead({ simulcast, followers, stream }: Track): boolean {
    if (simulcast || followers.size > 1 || !stream.format.feedback.includes('goog-remb')) return false;
    const videos = [...stream.session.streams()].filter(
      ({ kind, isRepair }) => kind === 'video' && !isRepair,
    );
    return videos.length === 1 && stream !== this.deaf;
  }

  private following(ceiling: Ceiling, priority: number, rungs: readonly Rung[]): FollowingClaim {
    const sending = rungs.at(-1)?.rate ?? 0;
    const follow = (rate: number): void => {
      if (this.rate === undefined || sending <= DEAF.excess * rate) this.obeyedAt = this.now;
      else if (this.now - this.obeyedAt > DEAF.afterMs) this.deaf = ceiling.stream;
      ceiling.set(Math.max(rate, FOLLOWING.least));
      this.rate = rate;
      this.grant(NO_LIMITS);
    };
    return { priority, desired: Math.max(FOLLOWING.first, FOLLOWING.growth * sending), follow };
  }

  private stepped(priority: number, rungs: readonly Rung[]): SteppedClaim {
    const { granted, now } = this;
    const within = ({ spatial, temporal }: Rung): boolean =>
      granted !== undefined &&
      (spatial < granted.spatial || (spatial === granted.spatial && temporal <= granted.temporal));
    const rung = granted ? Math.max(0, rungs.findLastIndex(within)) : PAUSED;
    const grant = (next: number, rate: number): void => {
      this.obeyedAt = now;
      if (next > rung) this.roseAt = now;
      if (next < rung) this.noteFall();
      this.rate = rate;
      this.grant(rungs[next]);
    };
    return {
      priority,
      rungs: rungs.map(({ rate }) => rate),
      rung,
      mayClimb: now - this.fellAt >= this.hold,
      settling: now - this.roseAt < SETTLE_MS,
      grant,
    };
  }

  private noteFall(): void {
    const { now } = this;
    if (now - this.roseAt > UNDONE_WITHIN_MS) this.hold = HOLD_MS.first;
    else if (this.roseAt > this.fellAt) this.hold = Math.min(HOLD_MS.last, 2 * this.hold);
    this.fellAt = now;
  }

  private grant(limits: Limits | undefined): void {
    const before = this.granted;
    this.setGranted(limits);
    if (before?.spatial !== limits?.spatial || before?.temporal !== limits?.temporal) this.changed();
  }

  private setGranted(limits: Limits | undefined): void {
    if (!limits !== !this.granted) this.section.session.meter.series(STARVED).value += limits ? -1 : 1;
    this.granted = limits;
  }

  private clear(): void {
    this.rate = undefined;
    this.setGranted(NO_LIMITS);
    this.liftCeiling();
  }

  private liftCeiling(): void {
    this.ceiling?.lift();
    this.ceiling = undefined;
  }
}

/** The ways to send a track, cheapest first. A larger picture is not worth the lowest frame rate. */
function ladder({ layers }: Track, wanted: Limits): Rung[] {
  const rungs: Rung[] = [];
  layers.forEach((layer, spatial) => {
    if (!layer || (spatial > wanted.spatial && rungs.length > 0)) return;
    const below = rungs.at(-1)?.rate;
    const measured = layer.rate.steps;
    const steps = measured.length > 0 ? measured : [below === undefined ? GUESS.rate : below * GUESS.factor];
    const top = Math.min(wanted.temporal, steps.length - 1);
    for (let temporal = below === undefined ? 0 : Math.min(1, top); temporal <= top; temporal++) {
      const rate = Math.max(below ?? 0, steps[temporal] as number);
      rungs.push({ spatial, temporal: temporal < top ? temporal : NO_LIMITS.temporal, rate });
    }
  });
  return rungs;
}
