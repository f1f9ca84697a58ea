import type { LegStats } from '../api.ts';

/** How far back plots reach, in ms. */
export const WINDOW = 60_000;
/** Loss is averaged over this many ms, because receivers report it only every few seconds. */
const LOSS_WINDOW = 5000;

/** Rates are in bit/s, losses are shares of 1, and times are in ms. */
export interface Sample {
  time: number;
  bitrateIn?: number;
  bitrateOut?: number;
  lossIn?: number;
  lossOut?: number;
  roundTrip?: number;
}

interface Flow {
  ssrc: number;
  bytes: number;
  packets: number;
  lost?: number;
}

type Side = 'streams' | 'routes';
type Reading = { time: number; stats: LegStats };

/** Turns one leg's counters into rates. */
export class History {
  samples: Sample[] = [];
  private readings: Reading[] = [];

  add(stats: LegStats, time: number): void {
    const recent = this.readings.filter(
      (reading, i, all) => time - reading.time <= LOSS_WINDOW || !all[i + 1],
    );
    this.readings = [...recent, { time, stats }];
    const sample: Sample = {
      time,
      bitrateIn: this.bitrate('streams'),
      bitrateOut: this.bitrate('routes'),
      lossIn: this.loss('streams'),
      lossOut: this.loss('routes'),
      roundTrip: stats.roundTrip,
    };
    this.samples = [...this.samples.filter((each) => time - each.time <= WINDOW), sample];
  }

  /** The bitrate of one SSRC, or of all of them, between the last two readings. */
  bitrate(side: Side, ssrc?: number): number | undefined {
    const [before, now] = this.readings.slice(-2);
    if (!before || !now) return undefined;
    const flows: Flow[] = now.stats[side];
    const chosen = flows.filter((flow) => ssrc === undefined || flow.ssrc === ssrc);
    return (8000 * growth(before.stats[side], chosen, 'bytes')) / (now.time - before.time);
  }

  private loss(side: Side): number | undefined {
    const before: Flow[] = this.readings[0]?.stats[side] ?? [];
    const now: Flow[] = this.readings.at(-1)?.stats[side] ?? [];
    const reported = now.filter(({ lost }) => lost !== undefined);
    const lost = growth(before, reported, 'lost');
    // A stream's `packets` leaves out the lost ones, and a route's includes them.
    const expected = growth(before, reported, 'packets') + (side === 'streams' ? lost : 0);
    return expected > 0 ? Math.min(1, lost / expected) : undefined;
  }
}

/**
 * Sums a counter's increase for each SSRC, so that a flow that ends or restarts does not count as a decrease.
 */
function growth(before: Flow[], now: Flow[], counter: 'bytes' | 'packets' | 'lost'): number {
  const earlier = new Map(before.map((flow) => [flow.ssrc, flow[counter] ?? 0]));
  return now.reduce(
    (sum, flow) => sum + Math.max(0, (flow[counter] ?? 0) - (earlier.get(flow.ssrc) ?? 0)),
    0,
  );
}
