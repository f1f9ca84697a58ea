/**
 * A level that is not yet in use must fit with this much to spare, so that a small change of rate does not
 * undo the step.
 */
const HEADROOM = 1.15;

/** The level of a flow that sends nothing. */
export const PAUSED = -1;

/** A flow whose rate moves in steps. A level is one choice of its spatial and temporal layers. */
export interface LayeredFlow {
  readonly priority: number;
  /** The rate of each level, ascending. */
  readonly levels: readonly number[];
  /** Its index in `levels` now, or `PAUSED`. */
  readonly level: number;
  readonly mayStepUp: boolean;
}

export interface AllocatedLayers<Flow> {
  levels: Map<Flow, number>;
  /** The rate that those levels take together. */
  used: number;
  /** The least rate that would let some flow go a level higher; `Infinity` if all are at the top. */
  next: number;
}

/**
 * Gives every flow its lowest level, by priority, and then keeps raising the flow that has least for its
 * priority. A flow keeps a level that fits within `rate`, but takes a new one only if that fits within
 * `proven`. A flow that is playing is paused only if its lowest level does not fit within `lowestRate`.
 */
export function allocateLayers<Flow extends LayeredFlow>(
  flows: readonly Flow[],
  rate: number,
  proven: number,
  lowestRate = rate,
): AllocatedLayers<Flow> {
  const levels = new Map(flows.map((flow) => [flow, PAUSED]));
  const cost = (flow: Flow, level: number): number =>
    (flow.levels[level] ?? 0) * (level > flow.level ? HEADROOM : 1);
  let used = 0;
  let leastRefused = Number.POSITIVE_INFINITY;

  /** Returns whether the flow rose and can rise further. */
  const raise = (flow: Flow): boolean => {
    const level = (levels.get(flow) as number) + 1;
    const extra = cost(flow, level) - cost(flow, level - 1);
    const fits =
      level > flow.level
        ? flow.mayStepUp && used + extra <= proven
        : used + extra <= (level === 0 ? lowestRate : rate);
    if (!fits) {
      leastRefused = Math.min(leastRefused, extra);
      return false;
    }
    used += extra;
    levels.set(flow, level);
    return level + 1 < flow.levels.length;
  };
  const nextCost = (flow: Flow): number => cost(flow, (levels.get(flow) as number) + 1) / flow.priority;

  const playingFirst = (a: Flow, b: Flow): number => Number(a.level === PAUSED) - Number(b.level === PAUSED);
  const rising = flows.toSorted((a, b) => b.priority - a.priority || playingFirst(a, b)).filter(raise);
  while (rising.length > 0) {
    const poorest = rising.reduce((best, flow) => (nextCost(flow) < nextCost(best) ? flow : best));
    if (!raise(poorest)) rising.splice(rising.indexOf(poorest), 1);
  }
  return { levels, used, next: used + leastRefused };
}
