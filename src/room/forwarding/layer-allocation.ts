import type { Meter } from '../../base/meter.ts';
import type { Timeline } from '../../base/timeline.ts';
import { PAUSED } from '../../congestion/layer-allocator.ts';
import type { CongestionControl } from '../../leg/congestion/control.ts';
import { PAUSED_ROUTES } from '../../leg/congestion/metrics.ts';
import type {
  AdaptiveDemand,
  AvailableRate,
  LayeredDemand,
  VideoDemand,
  VideoFlow,
} from '../../leg/congestion/sharing.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { TmmbrLimits } from '../pause/tmmbr-limits.ts';
import { type Limits, lesser, NO_LIMITS } from './choice.ts';
import type { Resender } from './resender.ts';
import { type RateControl, type RateRequest, rateControlOf, SenderRateLimit } from './sender-rate-limit.ts';
import type { SourceStream } from './source-stream.ts';
import { TmmbrLayerLimit } from './tmmbr-layer-limit.ts';
import type { Track } from './track.ts';
import { levelsOf, levelWithin, type VideoLevel } from './video-levels.ts';

/** The wait before a step up, after a step down. It doubles when the step down undoes a recent step up. */
const HOLD_MS = { first: 2000, last: 8000 };
const UNDONE_WITHIN_MS = 10_000;
/** How long the key frame of a step up takes to be asked for, and to drain from a nearly full path. */
const SETTLE_MS = 3000;
/**
 * A layer whose lowest frame rate exceeds the leg's whole rate by this factor is stopped at once, without
 * waiting for a smaller one's key frame.
 */
const OVERFLOW = 1.3;
/**
 * An adaptive sender is never asked for less than `least`. It may be given `growth` times what it sends, or
 * `first` if that is more.
 */
const ADAPTIVE = { least: 60_000, first: 300_000, growth: 1.5 };
/**
 * The rate that an adaptive sender is assumed to resume at. Its measured rate may date from before it slowed
 * down.
 */
const RESTART_RATE = 150_000;
/**
 * A sender that stays this far above what it was asked for, this long, is thinned or paused until it fits. It
 * may only be slow, or at its encoder's floor, so it is still asked.
 */
const UNRESPONSIVE = { excess: 1.4, afterMs: 2500 };

/** Turns a route's share of its leg's rate, and the leg's TMMBR, into the layers that the route may send. */
export class LayerAllocation implements VideoFlow {
  /** Its share in bit/s, while the leg is limited. */
  rate: number | undefined;
  private track: Track | undefined;
  private wanted: Limits = NO_LIMITS;
  /** Undefined while there is no room for the video at all. */
  private granted: Limits | undefined = NO_LIMITS;
  private readonly tmmbrLimit: TmmbrLayerLimit;
  /** What congestion control asks of the sender. */
  private request: RateRequest | undefined;
  private senderLimit: SenderRateLimit | undefined;
  private hold = HOLD_MS.first;
  private fellAt = Number.NEGATIVE_INFINITY;
  private roseAt = Number.NEGATIVE_INFINITY;
  private withinRateAt = 0;
  /** The stream whose sender has not slowed down when asked. */
  private unresponsive: ReceiveStream | undefined;
  private readonly timeline: Timeline;
  private readonly meter: Meter;
  private readonly congestion: CongestionControl;

  constructor(
    section: MediaSection,
    private readonly resender: Resender,
    tmmbr: TmmbrLimits,
    private readonly changed: () => void,
  ) {
    const { timeline, meter, leg } = section.session;
    this.timeline = timeline;
    this.meter = meter;
    this.congestion = leg.congestion;
    this.tmmbrLimit = new TmmbrLayerLimit(timeline, tmmbr, changed);
    this.congestion.sharing.add(this);
  }

  get canPad(): boolean {
    return this.track !== undefined && this.resender.canPad;
  }

  /** Takes what the route would send on a wide path, if anything, and returns what it may. */
  narrow(track: Track | undefined, wanted: Limits | undefined): Limits | undefined {
    this.track = wanted && track;
    this.wanted = this.tmmbrLimit.narrow(this.track, wanted ?? NO_LIMITS);
    this.congestion.sharing.invalidate();
    if (this.track) this.sendRequest();
    else this.clear();
    const { granted } = this;
    return wanted && granted && lesser(this.wanted, granted);
  }

  /**
   * The highest temporal layer of `layer` that the path can carry, or -1 if it can carry none. This limits
   * only a layer above the granted one, which plays on until that has a key frame.
   */
  temporalLimit(layer: SourceStream | undefined): number {
    if (!layer || (this.track?.layers.indexOf(layer) ?? 0) <= (this.granted?.spatial ?? 0))
      return NO_LIMITS.temporal;
    const { steps } = layer.rate;
    const { rate } = this.congestion;
    if ((steps.at(-1) ?? 0) <= rate) return NO_LIMITS.temporal;
    if ((steps[0] as number) > OVERFLOW * rate) return -1;
    return Math.max(
      0,
      steps.findLastIndex((step) => step <= rate),
    );
  }

  demand({ restoredAt }: AvailableRate): VideoDemand | undefined {
    if (this.fellAt <= restoredAt) this.fellAt = Number.NEGATIVE_INFINITY;
    const { track } = this;
    const levels = track ? levelsOf(track, this.wanted) : [];
    if (!track || levels.length === 0) return undefined;
    const priority = this.congestion.priorityOf(track.leg.id);
    const control = rateControlOf(track);
    const takesRemb = control?.by === 'remb';
    const adapts = takesRemb && control.stream !== this.unresponsive;
    if (adapts && this.granted && (this.rate ?? ADAPTIVE.least) >= ADAPTIVE.least)
      return this.adaptiveDemand(control, priority, levels);
    this.requestRate(takesRemb ? { ...control, rate: ADAPTIVE.least } : undefined);
    if (adapts && !this.granted) for (const level of levels) level.rate = Math.min(level.rate, RESTART_RATE);
    return this.layeredDemand(priority, levels);
  }

  release(): void {
    const wasLimited = this.granted !== NO_LIMITS;
    this.clear();
    if (wasLimited) this.changed();
  }

  pad(): boolean {
    return this.resender.pad();
  }

  close(): void {
    this.clear();
    this.congestion.sharing.remove(this);
  }

  private get now(): number {
    return this.timeline.now;
  }

  private adaptiveDemand(
    control: RateControl,
    priority: number,
    levels: readonly VideoLevel[],
  ): AdaptiveDemand {
    const sending = levels.at(-1)?.rate ?? 0;
    const adapt = (rate: number): void => {
      if (this.rate === undefined || sending <= UNRESPONSIVE.excess * rate) this.withinRateAt = this.now;
      else if (this.now - this.withinRateAt > UNRESPONSIVE.afterMs) this.unresponsive = control.stream;
      this.requestRate({ ...control, rate });
      this.rate = rate;
      this.grant(NO_LIMITS);
    };
    return { priority, desired: Math.max(ADAPTIVE.first, ADAPTIVE.growth * sending), adapt };
  }

  private layeredDemand(priority: number, levels: readonly VideoLevel[]): LayeredDemand {
    const { granted, now } = this;
    const level = granted ? levelWithin(levels, granted) : PAUSED;
    const grant = (next: number, rate: number): void => {
      this.withinRateAt = now;
      if (next > level) this.roseAt = now;
      if (next < level) this.noteFall();
      if (next === levels.length - 1 && rate >= (levels[next] as VideoLevel).rate)
        this.unresponsive = undefined;
      this.rate = rate;
      this.grant(levels[next]);
    };
    return {
      priority,
      levels: levels.map(({ rate }) => rate),
      level,
      mayStepUp: now - this.fellAt >= this.hold,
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
    if (!limits !== !this.granted) this.meter.series(PAUSED_ROUTES).value += limits ? -1 : 1;
    this.granted = limits;
  }

  private clear(): void {
    this.rate = this.unresponsive = undefined;
    this.setGranted(NO_LIMITS);
    this.requestRate(undefined);
  }

  private requestRate(request: RateRequest | undefined): void {
    this.request = request;
    this.sendRequest();
  }

  /**
   * Asks the sender for the lower of what congestion control and the TMMBR allow. Separate requests would
   * undo each other.
   */
  private sendRequest(): void {
    const requests = [this.tmmbrLimit.request, this.request].filter((request) => request !== undefined);
    const [first] = requests;
    const control = this.senderLimit?.control;
    if (control?.stream !== first?.stream || control?.by !== first?.by) {
      this.senderLimit?.lift();
      this.senderLimit = first && new SenderRateLimit(first);
    }
    const rates = requests.filter(({ stream }) => stream === first?.stream).map(({ rate }) => rate);
    this.senderLimit?.set(Math.max(ADAPTIVE.least, Math.min(...rates)));
  }
}
