import { type Claim, share } from '../../congestion/flow-state.ts';
import { type Climber, place } from '../../congestion/ladder.ts';

/** A video's demand on the link, as it stands. Rates are in bit/s, with IP and UDP headers. */
export type VideoClaim = SteppedClaim | FollowingClaim;

/** Video that Weir thins by choosing layers. */
export interface SteppedClaim extends Climber {
  /** Whether it has just stepped up, so that a queue may be only that of its key frame. */
  readonly settling: boolean;
  /** `rate` is its share, which the rung may not use up. */
  grant(rung: number, rate: number): void;
}

/** Video whose sender follows the rate that it is given. */
export interface FollowingClaim extends Claim {
  follow(rate: number): void;
}

/** Something that sends video on a leg. */
export interface VideoFlow {
  /** Undefined while it has nothing to send. */
  claim(): VideoClaim | undefined;
  /** The link no longer limits it. */
  release(): void;
  readonly canPad: boolean;
  /** Sends one packet of padding. False if it could not. */
  pad(): boolean;
}

export interface Budget {
  /** What video and data may use together, and how much of that the path has been seen to carry. */
  rate: number;
  proven: number;
  /** The wait in the pacer, in ms. */
  backlog: number;
  /** Whether the path itself is queueing. */
  queueing: boolean;
}

export interface Shares {
  /** What data may use, with what video leaves; and what it is due by priority alone. */
  data: number;
  dataDue: number;
  /** How much more rate would let a video take a step; undefined if none has a step to take. */
  shortfall: number | undefined;
}

/** Room for a stepped video's top rung to be taken, and to vary. */
const TOP_MARGIN = 1.3;
const BACKLOG_MS = 200;
const LONG_BACKLOG_MS = 1000;
/** A following sender is asked for less, so as to work off in a second any backlog beyond a frame (RFC 8698 §5.2.2). */
const FRAME_MS = 40;
const MAX_RELIEF = 0.3;

/** Shares a leg's rate among its videos and its data, and tells the videos. */
export function shareOut(budget: Budget, videos: readonly VideoClaim[], data: Claim | undefined): Shares {
  const stepped = videos.filter((claim) => 'rungs' in claim);
  const following = videos.filter((claim) => 'follow' in claim);
  const smooth: Claim[] = data ? [...following, data] : following;
  const ladders = stepped.map(({ priority, rungs }) => ({
    priority,
    desired: TOP_MARGIN * (rungs.at(-1) ?? 0),
  }));
  const due = share(budget.rate, [...ladders, ...smooth]);

  // Stepped videos pool their shares, as one share alone may fall short of any rung.
  const pool = budget.rate - smooth.reduce((sum, claim) => sum + (due.get(claim) as number), 0);
  const provenPool = budget.rate > 0 ? (pool * budget.proven) / budget.rate : 0;
  const { rungs, used, next } = place(
    stepped,
    pool * tolerance(budget, stepped),
    budget.backlog > BACKLOG_MS ? 0 : provenPool,
  );
  stepped.forEach((claim, index) => {
    claim.grant(rungs.get(claim) as number, due.get(ladders[index] as Claim) as number);
  });

  const rates = share(budget.rate - used, smooth);
  const relief = Math.min(MAX_RELIEF, Math.max(0, budget.backlog - FRAME_MS) / 1000);
  for (const claim of following) claim.follow((1 - relief) * (rates.get(claim) as number));
  return {
    data: (data && rates.get(data)) ?? 0,
    dataDue: (data && due.get(data)) ?? 0,
    shortfall: Number.isFinite(next) ? Math.max(0, next - provenPool) : undefined,
  };
}

/** Video may stay on a rung a little above its share while no queue builds. A backlog beyond a key frame's must go. */
function tolerance({ backlog, queueing }: Budget, videos: readonly SteppedClaim[]): number {
  if (backlog > LONG_BACKLOG_MS) return 0.6;
  const queued = queueing || backlog > BACKLOG_MS;
  return queued && !videos.some(({ settling }) => settling) ? 0.95 : 1.1;
}
