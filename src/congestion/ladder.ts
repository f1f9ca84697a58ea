/** A rung that is not yet in use must fit with this much to spare, so that the next wobble does not undo the step. */
const HEADROOM = 1.15;

export const PAUSED = -1;

/** A flow whose rate moves in steps. */
export interface Climber {
  readonly priority: number;
  /** The rate of each step, ascending. */
  readonly rungs: readonly number[];
  /** Its index in `rungs` now, or `PAUSED`. */
  readonly rung: number;
  readonly mayClimb: boolean;
}

export interface Placing<Flow> {
  rungs: Map<Flow, number>;
  used: number;
  /** The least budget that would let some flow go a step higher; `Infinity` if all are at the top. */
  next: number;
}

/**
 * Gives every flow its lowest rung, by priority, and then raises whichever has least for its priority.
 * A flow keeps a rung within `budget`, and takes a new one only within `proven`.
 */
export function place<Flow extends Climber>(
  flows: readonly Flow[],
  budget: number,
  proven: number,
): Placing<Flow> {
  const rungs = new Map(flows.map((flow) => [flow, PAUSED]));
  const cost = (flow: Flow, rung: number): number =>
    (flow.rungs[rung] ?? 0) * (rung > flow.rung ? HEADROOM : 1);
  let used = 0;
  const blocked: number[] = [];

  /** Returns whether the flow rose and can rise further. */
  const raise = (flow: Flow): boolean => {
    const rung = (rungs.get(flow) as number) + 1;
    const extra = cost(flow, rung) - cost(flow, rung - 1);
    const fits = rung > flow.rung ? flow.mayClimb && used + extra <= proven : used + extra <= budget;
    if (!fits) {
      blocked.push(extra);
      return false;
    }
    used += extra;
    rungs.set(flow, rung);
    return rung + 1 < flow.rungs.length;
  };
  const claim = (flow: Flow): number => cost(flow, (rungs.get(flow) as number) + 1) / flow.priority;

  const playingFirst = (a: Flow, b: Flow): number => Number(a.rung === PAUSED) - Number(b.rung === PAUSED);
  const rising = new Set(
    flows.toSorted((a, b) => b.priority - a.priority || playingFirst(a, b)).filter(raise),
  );
  while (rising.size > 0) {
    const poorest = [...rising].reduce((best, flow) => (claim(flow) < claim(best) ? flow : best));
    if (!raise(poorest)) rising.delete(poorest);
  }
  return { rungs, used, next: used + Math.min(...blocked) };
}
