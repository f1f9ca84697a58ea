import { type Limits, NO_LIMITS } from './choice.ts';
import type { Track } from './track.ts';

/** Taken for a layer that has not been measured: the smallest, in bit/s, and each step up from it. */
const GUESS = { rate: 150_000, factor: 3 };

export interface Rung extends Limits {
  rate: number;
}

/** The ways to send a track, cheapest first. A larger picture is not worth the lowest frame rate. */
export function ladder({ layers }: Track, wanted: Limits): Rung[] {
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

/** The index of the best rung within `limits`, or of the lowest. */
export function rungAt(rungs: readonly Rung[], limits: Limits): number {
  const within = ({ spatial, temporal }: Rung): boolean =>
    spatial < limits.spatial || (spatial === limits.spatial && temporal <= limits.temporal);
  return Math.max(0, rungs.findLastIndex(within));
}
