import { element } from '../common/dom.ts';
import type { Format } from './format.ts';
import { type Sample, WINDOW } from './history.ts';

const WIDTH = 300;
const TOP = 14;
const BOTTOM = 94;
const TONES = ['first', 'second'];

/** A line plot of the last minute, from zero to a round figure. */
export class Plot {
  readonly root = element('figure', 'panel plot');

  constructor(
    private readonly title: string,
    private readonly format: Format,
    /** The least value for the top of the scale, so that noise does not fill the plot. */
    private readonly leastTop: number,
    private readonly lines: { label: string; field: keyof Sample }[],
  ) {}

  show(samples: Sample[]): void {
    const { title, format, lines } = this;
    const values = lines.flatMap(({ field }) => samples.map((sample) => sample[field] ?? 0));
    const top = roundUp(Math.max(this.leastTop, ...values));
    const svg = shape('svg', { viewBox: `0 0 ${WIDTH} ${BOTTOM + 14}`, role: 'img', 'aria-label': title });
    const rules = [TOP, (TOP + BOTTOM) / 2, BOTTOM].map((y) => `M0 ${y}H${WIDTH}`).join('');
    svg.append(
      shape('path', { class: 'rules', d: rules }),
      shape('text', { y: TOP - 4 }, format(top)),
      shape('text', { y: BOTTOM + 12 }, `${WINDOW / 1000} s ago`),
      shape('text', { x: WIDTH, y: BOTTOM + 12, 'text-anchor': 'end' }, 'now'),
      ...lines.map(({ field }, i) => shape('path', { class: TONES[i] ?? '', d: trace(samples, field, top) })),
    );
    const legend = lines.map(({ label, field }, i) =>
      element('span', TONES[i] ?? '', `${label} ${format(samples.at(-1)?.[field])}`),
    );
    this.root.replaceChildren(element('figcaption', '', element('strong', '', title), ...legend), svg);
  }
}

/** Returns the SVG path of one field. A missing value leaves a gap in the line. */
function trace(samples: Sample[], field: keyof Sample, top: number): string {
  const now = samples.at(-1)?.time ?? 0;
  const steps = samples.map((sample, i) => {
    const value = sample[field];
    if (value === undefined) return '';
    const x = WIDTH * (1 - (now - sample.time) / WINDOW);
    const y = BOTTOM - ((BOTTOM - TOP) * value) / top;
    return `${samples[i - 1]?.[field] === undefined ? 'M' : 'L'}${x.toFixed(1)} ${y.toFixed(1)}`;
  });
  return steps.join('');
}

function roundUp(value: number): number {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * ([1, 2, 5].find((step) => step * decade >= value) ?? 10);
}

function shape(tag: string, attributes: Record<string, string | number>, text = ''): SVGElement {
  const made = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, `${value}`);
  made.textContent = text;
  return made;
}
