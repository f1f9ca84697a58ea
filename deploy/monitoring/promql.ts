/** Builds queries over some of the servers. A metric may carry matchers: `weir_packets_total{kind="rtcp"}`. */
export function queriesOver(servers: string, window: string) {
  const select = (metric: string): string =>
    metric.endsWith('}') ? `${metric.slice(0, -1)}, ${servers}}` : `${metric}{${servers}}`;
  const sum = (values: string, by: string): string => (by ? `sum by (${by}) (${values})` : `sum(${values})`);
  const rate = (metric: string, by = ''): string => sum(`rate(${select(metric)}[${window}])`, by);
  return {
    select,
    rate,
    total: (metric: string, by = ''): string => sum(select(metric), by),
    increase: (metric: string, by = ''): string => sum(`increase(${select(metric)}[${window}])`, by),
    /** A histogram with no observations has the quantile NaN, which the comparison leaves out. */
    quantile: (rank: number, histogram: string, by = ''): string =>
      `histogram_quantile(${rank}, ${rate(histogram.replace(/^\w+/, '$&_bucket'), by ? `le, ${by}` : 'le')}) >= 0`,
  };
}

/** Absent unless `whole` is above `least`. */
export const share = (part: string, whole: string, least = 0): string => `${part} / (${whole} > ${least})`;
