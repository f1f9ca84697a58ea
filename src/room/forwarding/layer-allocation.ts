import { PAUSED } from '../../congestion/ladder.ts';
import { STARVED } from '../../leg/congestion/metrics.ts';
import type { FollowingClaim, SteppedClaim, VideoClaim, VideoFlow } from '../../leg/congestion/sharing.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { TmmbrLimits } from '../pause/tmmbr-limits.ts';
import { type Limits, lesser, NO_LIMITS } from './choice.ts';
import type { Resender } from './resender.ts';
import { ladder, type Rung, rungAt } from './rungs.ts';
import { type Lever, leverOn, SenderRateLimit, type Slowing } from './sender-rate-limit.ts';
import type { SourceStream } from './source-stream.ts';
import { TmmbrLayerLimit } from './tmmbr-layer-limit.ts';
import type { Track } from './track.ts';

/** The wait before a step up, after a step down. It doubles when the step down undoes a recent step up. */
const HOLD_MS = { first: 2000, last: 8000 };
const UNDONE_WITHIN_MS = 10_000;
/** How long the key frame of a step up takes to be asked for, and to drain from a nearly full link. */
const SETTLE_MS = 3000;
/** A layer that would overflow the whole link by this much is not sent even until the next takes over. */
const OVERFLOW = 1.3;
/** The least that a sender is asked to fall to, and the least and most room that it is offered to grow. */
const FOLLOWING = { least: 60_000, first: 300_000, growth: 1.5 };
/** What a sender that can be slowed is taken to need after a pause. It may have stopped before it had slowed. */
const RESTART_RATE = 150_000;
/**
 * A sender that stays this far above what it was asked for, this long, is thinned or paused until it fits. It may
 * only be slow, or at its encoder's floor, so it is still asked.
 */
const DEAF = { excess: 1.4, afterMs: 2500 };

/** What a route is given by its leg's congestion control and TMMBR, as the layers that it may send. */
export class LayerAllocation implements VideoFlow {
  /** Its share in bit/s, while the link is limited. */
  rate: number | undefined;
  private track: Track | undefined;
  private wanted: Limits = NO_LIMITS;
  /** Undefined while there is no room for the video at all. */
  private granted: Limits | undefined = NO_LIMITS;
  private readonly cap: TmmbrLayerLimit;
  /** What congestion control asks of the sender. */
  private led: Slowing | undefined;
  private ceiling: SenderRateLimit | undefined;
  private hold = HOLD_MS.first;
  private fellAt = Number.NEGATIVE_INFINITY;
  private roseAt = Number.NEGATIVE_INFINITY;
  private obeyedAt = 0;
  private deaf: ReceiveStream | undefined;

  constructor(
    private readonly section: MediaSection,
    private readonly resender: Resender,
    bounds: TmmbrLimits,
    private readonly changed: () => void,
  ) {
    this.cap = new TmmbrLayerLimit(section.session.timeline, bounds, changed);
    section.session.leg.congestion.videos.add(this);
  }

  get canPad(): boolean {
    return this.track !== undefined && this.resender.canPad;
  }

  /** Takes what the route would send on a wide link, if anything, and returns what it may. */
  narrow(track: Track | undefined, wanted: Limits | undefined): Limits | undefined {
    this.track = wanted && track;
    this.wanted = this.cap.narrow(this.track, wanted ?? NO_LIMITS);
    if (this.track) this.ask();
    else this.clear();
    const { granted } = this;
    return wanted && granted && lesser(this.wanted, granted);
  }

  /** Whether a layer above the granted one may stand in for it. */
  bears(layer: SourceStream): boolean {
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
    const lever = leverOn(track);
    const leads = lever?.by === 'remb';
    const obeys = leads && lever.stream !== this.deaf;
    if (obeys && this.granted && (this.rate ?? FOLLOWING.least) >= FOLLOWING.least)
      return this.following(lever, priority, rungs);
    this.lead(leads ? { ...lever, rate: FOLLOWING.least } : undefined);
    if (obeys && !this.granted) for (const rung of rungs) rung.rate = Math.min(rung.rate, RESTART_RATE);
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

  private following(lever: Lever, priority: number, rungs: readonly Rung[]): FollowingClaim {
    const sending = rungs.at(-1)?.rate ?? 0;
    const follow = (rate: number): void => {
      if (this.rate === undefined || sending <= DEAF.excess * rate) this.obeyedAt = this.now;
      else if (this.now - this.obeyedAt > DEAF.afterMs) this.deaf = lever.stream;
      this.lead({ ...lever, rate });
      this.rate = rate;
      this.grant(NO_LIMITS);
    };
    return { priority, desired: Math.max(FOLLOWING.first, FOLLOWING.growth * sending), follow };
  }

  private stepped(priority: number, rungs: readonly Rung[]): SteppedClaim {
    const { granted, now } = this;
    const rung = granted ? rungAt(rungs, granted) : PAUSED;
    const grant = (next: number, rate: number): void => {
      this.obeyedAt = now;
      if (next > rung) this.roseAt = now;
      if (next < rung) this.noteFall();
      if (next === rungs.length - 1 && rate >= (rungs[next] as Rung).rate) this.deaf = undefined;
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
    this.rate = this.deaf = undefined;
    this.setGranted(NO_LIMITS);
    this.lead(undefined);
  }

  private lead(request: Slowing | undefined): void {
    this.led = request;
    this.ask();
  }

  /** Congestion control and the cap speak to the sender as one, or each would undo the other. */
  private ask(): void {
    const requests = [this.cap.request, this.led].filter((request) => request !== undefined);
    const [first] = requests;
    const lever = this.ceiling?.lever;
    if (lever?.stream !== first?.stream || lever?.by !== first?.by) {
      this.ceiling?.lift();
      this.ceiling = first && new SenderRateLimit(first);
    }
    const rates = requests.filter(({ stream }) => stream === first?.stream).map(({ rate }) => rate);
    this.ceiling?.set(Math.max(FOLLOWING.least, Math.min(...rates)));
  }
}
