import type { Meter, Reading, Series } from '../base/meter.ts';

type Sample = Reading['series'][number];

/** Adds up the readings of each family. Every thread lists a family's series in the same order. */
export function sumReadings(readings: readonly Reading[]): Reading[] {
  const sums = new Map<string, Reading>();
  for (const { family, series } of readings) {
    const earlier = sums.get(family.name)?.series;
    sums.set(family.name, {
      family,
      series: earlier ? series.map((one, index) => add(one, earlier[index])) : series,
    });
  }
  return [...sums.values()];
}

function add({ labels, value, counts }: Sample, other: Sample | undefined): Sample {
  return {
    labels,
    value: value + (other?.value ?? 0),
    counts: counts.map((count, bucket) => count + (other?.counts[bucket] ?? 0)),
  };
}

/**
 * Packs a meter's values into one array. That is posted between threads much faster than `Reading` objects,
 * so a scrape barely delays media.
 */
export class ReadingPacker {
  /** The families and labels that the packed values belong to, in order. */
  readonly layout: Reading[];
  private readonly series: Series[];

  constructor(meter: Meter) {
    this.layout = meter.read();
    this.series = this.layout.flatMap(({ family, series }) =>
      series.map(({ labels }) => meter.series(family, ...labels)),
    );
  }

  read(): Float64Array {
    const numbers: number[] = [];
    for (const { value, counts } of this.series) {
      numbers.push(value);
      for (let bucket = 0; bucket < counts.length; bucket++) numbers.push(counts[bucket] as number);
    }
    return new Float64Array(numbers);
  }
}

export function readingsOf(layout: readonly Reading[], numbers: Float64Array): Reading[] {
  let at = 0;
  const next = (): number => numbers[at++] as number;
  return layout.map(({ family, series }) => ({
    family,
    series: series.map(({ labels, counts }) => ({ labels, value: next(), counts: counts.map(next) })),
  }));
}
