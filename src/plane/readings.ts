import type { Reading } from '../base/meter.ts';

/** Adds up the series that have the same name and labels. */
export function sumReadings(readings: readonly Reading[]): Reading[] {
  const sums = new Map<string, Reading>();
  for (const { family, series } of readings) {
    const byLabels = new Map(sums.get(family.name)?.series.map((one) => [one.labels.join(' '), one]));
    for (const { labels, value, counts } of series) {
      const sum = byLabels.get(labels.join(' '));
      byLabels.set(labels.join(' '), {
        labels,
        value: value + (sum?.value ?? 0),
        counts: counts.map((count, bucket) => count + (sum?.counts[bucket] ?? 0)),
      });
    }
    sums.set(family.name, { family, series: [...byLabels.values()] });
  }
  return [...sums.values()];
}
