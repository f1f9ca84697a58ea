import { type Limits, NO_LIMITS } from './choice.ts';
import type { Track } from './track.ts';

/**
 * The rate assumed for a layer that has not been measured: in bit/s for the smallest, and as a factor for
 * each one above.
 */
const GUESS = { rate: 150_000, factor: 3 };

/** One choice of spatial and temporal layer, and the rate that it takes. */
export interface VideoLevel extends Limits {
  rate: number;
}

/**
 * Lists the levels at which a track can be sent, cheapest first. Only the smallest picture is offered at the
 * lowest frame rate.
 */
export function levelsOf({ layers, scalable }: Track, wanted: Limits): VideoLevel[] {
  const levels: VideoLevel[] = [];
  const rates = scalable
    ? Array.from({ length: scalable.rate.topSpatial + 1 }, (_, spatial) => scalable.rate.stepsUpTo(spatial))
    : layers.map((layer) => layer?.rate.steps);
  rates.forEach((measured, spatial) => {
    if (!measured || (spatial > wanted.spatial && levels.length > 0)) return;
    const below = levels.at(-1)?.rate;
    const steps = measured.length > 0 ? measured : [below === undefined ? GUESS.rate : below * GUESS.factor];
    const top = Math.min(wanted.temporal, steps.length - 1);
    for (let temporal = below === undefined ? 0 : Math.min(1, top); temporal <= top; temporal++) {
      const rate = Math.max(below ?? 0, steps[temporal] as number);
      levels.push({ spatial, temporal: temporal < top ? temporal : NO_LIMITS.temporal, rate });
    }
  });
  return levels;
}

/** The index of the best level within `limits`, or of the lowest. */
export function levelWithin(levels: readonly VideoLevel[], limits: Limits): number {
  const within = ({ spatial, temporal }: VideoLevel): boolean =>
    spatial < limits.spatial || (spatial === limits.spatial && temporal <= limits.temporal);
  return Math.max(0, levels.findLastIndex(within));
}
