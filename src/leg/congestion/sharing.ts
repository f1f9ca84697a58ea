import { type CoupledFlow, share } from '../../congestion/flow-state.ts';
import { allocateLayers, type LayeredFlow } from '../../congestion/layer-allocator.ts';

/** What one video asks of the leg's rate at the moment. Rates are in bit/s, with IP and UDP headers. */
export type VideoDemand = LayeredDemand | AdaptiveDemand;

/** A video whose rate Weir sets by choosing layers. */
export interface LayeredDemand extends LayeredFlow {
  /** Whether it has just stepped up, so that a queue may be only that of its key frame. */
  readonly settling: boolean;
  /** Takes the level to send, and the video's share of the rate, which that level may not use up. */
  grant(level: number, rate: number): void;
}

/** A video whose sender adapts its encoder to the rate that Weir asks for. */
export interface AdaptiveDemand extends CoupledFlow {
  adapt(rate: number): void;
}

/** Something that sends video on a leg. */
export interface VideoFlow {
  /** Undefined while it has nothing to send. */
  demand(available: AvailableRate): VideoDemand | undefined;
  /** Called when the leg is no longer limited. */
  release(): void;
  readonly canPad: boolean;
  /** Sends one packet of padding. Returns false if it could not. */
  pad(): boolean;
}

/** The rate that there is to share, once audio has had its own. */
export interface AvailableRate {
  /** What video and data may use together, and how much of that the path has been seen to carry. */
  rate: number;
  proven: number;
  /** The wait in the pacer, in ms. */
  backlog: number;
  /** Whether the path itself is queueing. */
  queueing: boolean;
  /** When a cut of the rate was last undone. A step down before that was needless, and delays no step up. */
  restoredAt: number;
  /** Whether the rate is that of a trial, during which no backlog should build. */
  isTrial: boolean;
}

export interface Shares {
  /** What data may use, including what video leaves unused; and what it is due by priority alone. */
  data: number;
  dataDue: number;
  /** How much more proven rate would let a video step up; undefined if none has a higher level. */
  shortfall: number | undefined;
  /** Whether no video's sender adapts to the rate. */
  isAllLayered: boolean;
}

/**
 * A layered video asks for this much more than its top level, which needs headroom to be taken and then
 * varies.
 */
const TOP_MARGIN = 1.3;
/** Waits in the pacer, in ms: one that stops any step up, and one that is more than a key frame explains. */
const BACKLOG_MS = 200;
const LONG_BACKLOG_MS = 1000;
/**
 * The pacer keeps video from harming audio, so a video whose lowest level does not fit is not paused at once.
 * It is paused when the wait in the pacer grows this long, or when that level is this many times the rate.
 */
const PAUSE = { backlogMs: 500, excess: 3 };
/**
 * An adaptive sender is asked for less, so that any backlog beyond a frame clears in a second
 * (RFC 8698 §5.2.2).
 */
const FRAME_MS = 40;
const MAX_RELIEF = 0.3;
/**
 * Shares stand for up to this long, in ms, while the rates that they were made from move by less than this
 * fraction.
 */
const STANDS_MS = 500;
const NEGLIGIBLE = 0.02;

/** Shares a limited leg's rate among its videos and its data channels, and tells each video its share. */
export class RateSharing {
  private readonly videos = new Set<VideoFlow>();
  private padder: VideoFlow | undefined;
  /** The last shares and what they were made from, while they may be used again. */
  private last: { shares: Shares; available: AvailableRate; at: number } | undefined;

  add(video: VideoFlow): void {
    this.videos.add(video);
    this.invalidate();
  }

  remove(video: VideoFlow): void {
    this.videos.delete(video);
    if (video === this.padder) this.padder = undefined;
    this.invalidate();
  }

  /** Called when what a video would send has changed, so that the next update shares afresh. */
  invalidate(): void {
    this.last = undefined;
  }

  update(available: AvailableRate, data: CoupledFlow | undefined, now: number): Shares {
    const { last } = this;
    const hasData = data !== undefined && data.desired > 0;
    if (last && !hasData && now - last.at < STANDS_MS && isAlike(available, last.available))
      return last.shares;
    const demands = [...this.videos].flatMap((video) => video.demand(available) ?? []);
    const shares = divide(available, demands, data);
    this.last = shares.isAllLayered && !hasData ? { shares, available, at: now } : undefined;
    return shares;
  }

  /** Chooses the video that `pad` uses. Returns whether any can send padding. */
  findPadder(): boolean {
    if (!this.padder?.canPad) this.padder = [...this.videos].find(({ canPad }) => canPad);
    return this.padder !== undefined;
  }

  pad(): boolean {
    return this.padder?.pad() ?? false;
  }

  /** Lifts every video's limit. */
  release(): void {
    for (const video of this.videos) video.release();
    this.invalidate();
  }
}

function isAlike(a: AvailableRate, b: AvailableRate): boolean {
  return (
    Math.abs(a.rate - b.rate) <= NEGLIGIBLE * b.rate &&
    Math.abs(a.proven - b.proven) <= NEGLIGIBLE * b.proven &&
    a.queueing === b.queueing &&
    a.isTrial === b.isTrial &&
    Math.max(a.backlog, b.backlog) <= BACKLOG_MS
  );
}

function divide(
  available: AvailableRate,
  videos: readonly VideoDemand[],
  data: CoupledFlow | undefined,
): Shares {
  const { rate, proven, backlog } = available;
  const layered = videos.filter((demand) => 'levels' in demand);
  const adaptive = videos.filter((demand) => 'adapt' in demand);
  const continuous: CoupledFlow[] = data ? [...adaptive, data] : adaptive;
  const layeredFlows = layered.map(({ priority, levels }) => ({
    priority,
    desired: TOP_MARGIN * (levels.at(-1) ?? 0),
  }));
  const due = share(rate, [...layeredFlows, ...continuous]);

  // Layered videos pool their shares, as one share alone may be too little for any level.
  const pool = rate - continuous.reduce((sum, flow) => sum + (due.get(flow) as number), 0);
  const provenPool = rate > 0 ? (pool * proven) / rate : 0;
  const tolerated = pool * tolerance(available, layered);
  const { levels, used, next } = allocateLayers(
    layered,
    tolerated,
    backlog > BACKLOG_MS ? 0 : provenPool,
    backlog > PAUSE.backlogMs ? tolerated : PAUSE.excess * pool,
  );
  layered.forEach((demand, index) => {
    demand.grant(levels.get(demand) as number, due.get(layeredFlows[index] as CoupledFlow) as number);
  });

  const rates = share(rate - used, continuous);
  const relief = Math.min(MAX_RELIEF, Math.max(0, backlog - FRAME_MS) / 1000);
  for (const demand of adaptive) demand.adapt((1 - relief) * (rates.get(demand) as number));
  return {
    data: (data && rates.get(data)) ?? 0,
    dataDue: (data && due.get(data)) ?? 0,
    shortfall: Number.isFinite(next) ? Math.max(0, next - provenPool) : undefined,
    isAllLayered: adaptive.length === 0,
  };
}

/**
 * The factor on their share within which videos keep their levels. It is above 1 while no queue builds, and
 * well below 1 when the pacer has a long backlog to clear.
 */
function tolerance({ backlog, queueing, isTrial }: AvailableRate, videos: readonly LayeredDemand[]): number {
  if (backlog > LONG_BACKLOG_MS) return 0.6;
  const isQueued = queueing || backlog > BACKLOG_MS;
  return isTrial || (isQueued && !videos.some(({ settling }) => settling)) ? 0.95 : 1.1;
}
