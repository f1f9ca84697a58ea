import type { LegState } from '../../leg/state.ts';
import type { SourceStream } from './source-stream.ts';
import type { Track } from './track.ts';

/** The highest layers that a route may send. */
export interface Limits {
  spatial: number;
  temporal: number;
}

export interface Choice {
  /** The layer to send now. */
  target: SourceStream | undefined;
  /** The layers that their sender should keep, or start, sending: the target and any that would be better. */
  wanted: SourceStream[];
}

export const NO_LIMITS: Limits = { spatial: Number.POSITIVE_INFINITY, temporal: Number.POSITIVE_INFINITY };

export function lesser(a: Limits, b: Limits): Limits {
  return { spatial: Math.min(a.spatial, b.spatial), temporal: Math.min(a.temporal, b.temporal) };
}

/** The layers of `source`'s video that `leg` has asked for with its `preferredLayer` option. */
export function preferredLimits(leg: LegState, source: LegState): Limits {
  return {
    spatial: preference(leg, source, 'spatial') ?? NO_LIMITS.spatial,
    temporal: preference(leg, source, 'temporal') ?? NO_LIMITS.temporal,
  };
}

/** Whether `leg` has asked, with its `preferredLayer` option, for none of `source`'s video. */
export function isPausedBy(leg: LegState, source: LegState): boolean {
  return preference(leg, source, 'paused') ?? false;
}

type Preferred = Omit<NonNullable<LegState['description']['options']['preferredLayer']>, 'sources'>;

function preference<Name extends keyof Preferred>(
  leg: LegState,
  { id }: LegState,
  name: Name,
): Preferred[Name] | undefined {
  const general = leg.description.options.preferredLayer;
  const own = general?.sources && Object.hasOwn(general.sources, id) ? general.sources[id] : undefined;
  return own?.[name] ?? general?.[name];
}

/**
 * Chooses the best live layer within the limit. If there is none, it takes the smallest above it, so that
 * there is a picture.
 */
export function chooseLayer({ layers }: Track, { spatial }: Limits): Choice {
  const ranked = [...layers.slice(0, spatial + 1).reverse(), ...layers.slice(spatial + 1)].filter(
    (layer) => layer !== undefined,
  );
  const live = ranked.findIndex((layer) => layer.live);
  return live < 0
    ? { target: ranked[0], wanted: ranked }
    : { target: ranked[live], wanted: ranked.slice(0, live + 1) };
}
