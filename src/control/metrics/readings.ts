import type { Family, Reading } from '../../base/meter.ts';

/**
 * Writes the workers' readings in Prometheus's text format. Their names and label values are Weir's own
 * constants, so they need no escaping, and passing them through prom-client would take most of a scrape's
 * time.
 */
export function exposition(readings: readonly Reading[]): string {
  let text = '';
  for (const { family, series } of readings) {
    text += `# HELP ${family.name} ${family.help}\n# TYPE ${family.name} ${family.type}\n`;
    for (const one of series) text += samples(family, one);
    text += '\n';
  }
  return text;
}

function samples({ name, type, labels, buckets }: Family, series: Reading['series'][number]): string {
  const pairs = Object.keys(labels).map((label, index) => `${label}="${series.labels[index]}"`);
  const braced = pairs.length > 0 ? `{${pairs}}` : '';
  if (type !== 'histogram') return `${name}${braced} ${series.value}\n`;
  let text = '';
  let total = 0;
  series.counts.forEach((count, index) => {
    total += count;
    text += `${name}_bucket{${[...pairs, `le="${buckets[index] ?? '+Inf'}"`]}} ${total}\n`;
  });
  return `${text}${name}_sum${braced} ${series.value}\n${name}_count${braced} ${total}\n`;
}
