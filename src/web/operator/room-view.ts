import type { Leg, LegStats } from '../api.ts';
import { element, find, KeyedList } from '../common/dom.ts';
import { bitrate, count, milliseconds, percent } from './format.ts';
import { History } from './history.ts';
import { Plot } from './plot.ts';

export interface LegReading {
  leg: Leg;
  stats: LegStats;
  time: number;
}

type Cell = Node | string;
type Tracked = LegReading & { history: History };

const KINDS = { plain: 'RTP', sdes: 'SDES', dtls: 'DTLS', webrtc: 'WebRTC' };
const TONES: Record<string, string> = {
  connected: 'good',
  playing: 'good',
  active: 'good',
  failed: 'bad',
  off: 'dim',
};

/** One room's legs, and the plots and flows of the chosen one. */
export class RoomView {
  private legs = new Map<string, Tracked>();
  private chosen = '';
  private readonly rows = new KeyedList(find('#legs'), (id) => this.createRow(id));
  private readonly plots = [
    new Plot('Bitrate', bitrate, 100_000, [
      { label: 'in', field: 'bitrateIn' },
      { label: 'out', field: 'bitrateOut' },
    ]),
    new Plot('Loss', percent, 0.02, [
      { label: 'in', field: 'lossIn' },
      { label: 'out', field: 'lossOut' },
    ]),
    new Plot('Round trip', milliseconds, 10, [{ label: '', field: 'roundTrip' }]),
  ];

  constructor() {
    find('#plots').append(...this.plots.map(({ root }) => root));
  }

  show(readings: LegReading[]): void {
    const before = this.legs;
    this.legs = new Map();
    for (const reading of readings) {
      const known = before.get(reading.leg.id);
      const history = known?.leg.createdAt === reading.leg.createdAt ? known.history : new History();
      history.add(reading.stats, reading.time);
      this.legs.set(reading.leg.id, { ...reading, history });
    }
    this.choose(this.legs.has(this.chosen) ? this.chosen : (readings[0]?.leg.id ?? ''));
  }

  private choose(id: string): void {
    this.chosen = id;
    this.rows.show(this.legs);
    const tracked = this.legs.get(id);
    find('#detail').hidden = !tracked;
    if (!tracked) return;
    find('#leg').textContent = this.nameOf(id);
    for (const plot of this.plots) plot.show(tracked.history.samples);
    find('#flows').replaceChildren(...this.flows(tracked).map((row) => element('tr', '', ...cells(row))));
    const drops = Object.entries(tracked.stats.drops).map(([reason, total]) => `${reason} ${count(total)}`);
    find('#drops').textContent = `Leg ${id}. Dropped packets: ${drops.join(', ') || 'none'}.`;
  }

  private createRow(id: string): { root: HTMLElement; show(tracked: Tracked): void } {
    const root = element('tr', '');
    root.tabIndex = 0;
    root.onclick = root.onfocus = () => this.choose(id);
    return {
      root,
      show: (tracked) => {
        root.setAttribute('aria-current', `${id === this.chosen}`);
        root.replaceChildren(...cells([this.nameOf(id), ...summarise(tracked)]));
      },
    };
  }

  private flows({ stats, history }: Tracked): Cell[][] {
    const row = (
      side: 'streams' | 'routes',
      flow: LegStats[typeof side][number],
      from: string,
      ce?: number,
    ) => [
      side === 'streams' ? element('span', 'first', 'in') : element('span', 'second', 'out'),
      `${flow.kind} ${flow.codec}`,
      from,
      `${flow.ssrc}`,
      bitrate(history.bitrate(side, flow.ssrc)),
      count(flow.lost),
      milliseconds(flow.jitter),
      count(ce),
      pill(flow.state),
    ];
    return [
      ...stats.streams.filter(isMedia).map((stream) => row('streams', stream, '', stream.ecn.ce)),
      ...stats.routes.map((route) => row('routes', route, this.nameOf(route.source?.leg ?? ''))),
    ];
  }

  private nameOf(id: string): string {
    return this.legs.get(id)?.leg.name || id;
  }
}

function summarise({ leg, stats, history }: Tracked): Cell[] {
  const now = history.samples.at(-1);
  const flows = [...stats.streams, ...stats.routes].filter(isMedia);
  const paused = flows.filter(({ state }) => state.endsWith('paused') || state === 'discarding').length;
  const transport = stats.links.find(({ state }) => state !== 'connected') ?? stats.links[0];
  return [
    KINDS[leg.kind],
    pill(transport?.state ?? 'waiting'),
    bitrate(now?.bitrateIn),
    bitrate(now?.bitrateOut),
    percent(now?.lossIn),
    percent(now?.lossOut),
    milliseconds(now?.roundTrip),
    element('span', paused > 0 ? 'warn' : 'dim', `${paused} of ${flows.length}`),
    pill(stats.sessions.find(({ ecn }) => ecn)?.ecn?.send ?? 'off'),
  ];
}

/**
 * Whether a flow gets a row. An RTX stream counts in its leg's bitrate, but has no state of its own to show.
 */
function isMedia({ codec }: { codec: string }): boolean {
  return codec !== 'rtx';
}

function pill(state: string): HTMLElement {
  return element('span', `pill ${TONES[state] ?? 'warn'}`, state);
}

function cells(contents: Cell[]): HTMLElement[] {
  return contents.map((content) => element('td', '', content));
}
