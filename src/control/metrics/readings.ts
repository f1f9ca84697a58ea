import { AggregatorRegistry, type Registry } from 'prom-client';
import type { Family, Reading } from '../../base/meter.ts';

interface Sample {
  metricName?: string;
  labels: Record<string, string | number>;
  value: number;
}

/** A registry of values that were counted elsewhere. */
export function registryOf(readings: readonly Reading[]): Registry {
  const metrics = readings.map(({ family, series }) => ({
    name: family.name,
    help: family.help,
    type: family.type,
    aggregator: 'first',
    values: series.flatMap((one) => samples(family, one)),
  }));
  return AggregatorRegistry.aggregate([metrics]);
}

function samples(family: Family, series: Reading['series'][number]): Sample[] {
  const names = Object.keys(family.labels);
  const labels = Object.fromEntries(names.map((name, index) => [name, series.labels[index] ?? '']));
  if (family.type !== 'histogram') return [{ labels, value: series.value }];
  let total = 0;
  const buckets = series.counts.map((count, index) => {
    total += count;
    const le = family.buckets[index] ?? '+Inf';
    return { metricName: `${family.name}_bucket`, labels: { ...labels, le }, value: total };
  });
  return [
    ...buckets,
    { metricName: `${family.name}_sum`, labels, value: series.value },
    { metricName: `${family.name}_count`, labels, value: total },
  ];
}
