import { deliveredBits, quantile } from './cases.ts';

const [WIDTH, LEFT, RIGHT] = [760, 56, 16];
const RATES = { top: 62, height: 190 };
const DELAYS = { top: 288, height: 100 };
const HEIGHT = 430;
const COLOURS = ['#0072b2', '#d55e00', '#009e73', '#cc79a7'];
const [INK, GRID, CAPACITY] = ['#24292f', '#e3e6ea', '#8c959f'];

const text = (x, y, words, more = '') => `<text x="${x}" y="${y}" ${more}>${words}</text>`;

/** An SVG of each flow's delivered rate over the link's capacity, and of the queue. `flows` maps names to packets. */
export function plot(title, { log, capacities }, flows) {
  const seconds = capacities.length;
  const x = (second) => (LEFT + ((WIDTH - LEFT - RIGHT) * second) / seconds).toFixed(1);
  const bySecond = (packets, measure) => {
    const groups = capacities.map(() => []);
    for (const packet of packets) groups[Math.floor(packet.time / 1000)]?.push(packet);
    const first = groups.findIndex((group) => group.length > 0);
    return groups.map((group, second) => [second + 0.5, measure(group) ?? 0]).slice(first);
  };

  function panel({ top, height }, label, most, step, lines) {
    const y = (value) => (top + height * (1 - Math.min(1, value / most))).toFixed(1);
    const ticks = Array.from({ length: Math.floor(most / step) + 1 }, (_, index) => index * step);
    return [
      text(LEFT, top - 8, label),
      ...ticks.flatMap((tick) => [
        `<path d="M${LEFT} ${y(tick)}H${WIDTH - RIGHT}" stroke="${GRID}"/>`,
        text(LEFT - 8, Number(y(tick)) + 4, tick, 'text-anchor="end"'),
      ]),
      ...lines.map(({ points, colour, dashed }) => {
        const path = points.map(([second, value]) => `${x(second)},${y(value)}`).join(' ');
        const dashes = dashed ? ' stroke-dasharray="5 3"' : '';
        return `<polyline points="${path}" fill="none" stroke="${colour}" stroke-width="1.6"${dashes}/>`;
      }),
    ];
  }

  const steps = capacities.flatMap((rate, second) => [
    [second, rate / 1e6],
    [second + 1, rate / 1e6],
  ]);
  const rates = [
    { name: 'capacity', colour: CAPACITY, dashed: true, points: steps },
    ...Object.entries(flows).map(([name, packets], index) => ({
      name,
      colour: COLOURS[index],
      points: bySecond(packets, (group) => deliveredBits(group) / 1e6),
    })),
  ];
  const delivered = log.filter(({ dropped }) => !dropped);
  const waits = (group) => group.map(({ queued }) => queued);
  const queue = { colour: INK, points: bySecond(delivered, (group) => quantile(waits(group), 0.5)) };
  const most = Math.max(...capacities) / 1e6;
  const legend = rates.flatMap(({ name, colour }, index) => {
    const left = WIDTH - RIGHT - 88 * (rates.length - index);
    return [`<path d="M${left} 50h16" stroke="${colour}" stroke-width="3"/>`, text(left + 21, 54, name)];
  });
  const times = Array.from({ length: Math.floor(seconds / 20) + 1 }, (_, index) => 20 * index);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="12" fill="${INK}">`,
    `<title>${title}</title><rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    text(LEFT, 26, title, 'font-size="15" font-weight="bold"'),
    ...legend,
    ...panel(RATES, 'Delivered, Mbit/s', 1.08 * most, most > 2.5 ? 1 : 0.5, rates),
    ...panel(DELAYS, 'Median queuing delay, ms', 300, 100, [queue]),
    ...times.map((second) => text(x(second), HEIGHT - 22, `${second} s`, 'text-anchor="middle"')),
    '</svg>\n',
  ].join('\n');
}
