import type { Call, Participant, PreferredLayer } from '../client/index.ts';
import { KeyedList } from '../common/dom.ts';
import type { Devices } from './devices.ts';
import { Seating } from './seating.ts';
import { Tile, type TileState } from './tile.ts';

/** Lengths are in CSS pixels. `GAP` must match the gap of `#grid` in the style sheet. */
const GAP = 12;
const SMALLEST_TILE = 140;
const ASPECT = 16 / 9;
const STAGE_SHARE = 0.75;
/**
 * Tiles stop shrinking at this many, and the rest are reached by scrolling. A client receives at most 32
 * videos.
 */
const MAX_ON_SCREEN = 20;
/**
 * For each simulcast layer but the largest, the tallest tile that it is good enough for, in device pixels.
 */
const LAYER_HEIGHTS = [220, 440];
/** Changes of layout are gathered for this many ms before the server is told. */
const REQUEST_DELAY = 100;

/** Draws a call's participants, keeps the speaker on screen, and asks only for the video that can be seen. */
export class Grid {
  private readonly tiles: KeyedList<TileState, Tile>;
  private readonly seating = new Seating();
  /** By key. The key of a participant's main tile is their id. */
  private states = new Map<string, TileState & { participant: string }>();
  private speaker: string | undefined;
  private requested = '';
  private timer: number | undefined;

  /** `root` is inside the element that scrolls. */
  constructor(
    private readonly root: HTMLElement,
    private readonly call: Call,
    private readonly devices: Devices,
  ) {
    this.tiles = new KeyedList(root, () => new Tile());
    new ResizeObserver(() => this.arrange()).observe(root);
    for (const event of ['scroll', 'visibilitychange'])
      document.addEventListener(event, () => this.requestVideoSoon(), true);
  }

  draw(): void {
    const shown = [...this.call.participants.values()].filter(isShown);
    this.seating.update(shown.map(({ id }) => id));
    this.states = new Map(
      shown.flatMap((each) =>
        this.tilesOf(each).map(([key, state]) => [key, { ...state, participant: each.id }] as const),
      ),
    );
    this.tiles.show(this.states);
    this.arrange();
  }

  private tilesOf({ id, name: given, muted, publications }: Participant): [string, TileState][] {
    const { call, devices } = this;
    const name = given || id;
    const own = id === call.id;
    const speaking = id === call.speaker && !muted.audio;
    const videos = call.tracks.filter((each) => each.participant === id && each.track.kind === 'video');
    const [camera, ...others] = videos.filter(({ source }) => source === 'camera').map(({ track }) => track);
    const track = own ? devices.tracks.get('camera') : camera;
    const note = own ? (devices.isOn('screen') ? '(you, sharing your screen)' : '(you)') : undefined;
    const tiles: [string, TileState][] = [
      [id, { name, note, track, muted: muted.audio, speaking, mirrored: own }],
      ...others.map((other): [string, TileState] => [`${id} ${other.id}`, { name, track: other }]),
    ];
    // A shared screen keeps its tile while it is paused and has no track, so that scrolling back resumes it.
    if (!own && !muted.video && publications.some(({ source, enabled }) => source === 'screen' && enabled)) {
      const screen = videos.find(({ source }) => source === 'screen')?.track;
      tiles.push([`${id} screen`, { name, track: screen, stage: true, note: '(screen)' }]);
    }
    return tiles;
  }

  private arrange(): void {
    const { clientWidth: width, clientHeight: height, style } = this.root;
    if (width === 0) return;
    const stages = [...this.states.values()].filter(({ stage }) => stage).length;
    const stageHeight = stages > 0 ? height * STAGE_SHARE : 0;
    const count = Math.min(this.states.size - stages, MAX_ON_SCREEN);
    const tile = Math.max(SMALLEST_TILE, widestTile(count, width, height - stageHeight));
    style.setProperty('--tile', `${Math.floor(tile)}px`);
    style.setProperty('--stage', `${Math.floor(stageHeight / Math.max(stages, 1)) - GAP}px`);
    this.applySeating();

    const { speaker, id: own } = this.call;
    if (speaker !== undefined && speaker !== this.speaker) {
      const onScreen = [...this.measure()].filter(([key, { whole }]) => whole && key !== own);
      if (speaker !== own) this.seating.promote(speaker, new Set(onScreen.map(([key]) => key)));
      this.applySeating();
    }
    this.speaker = speaker;
    this.requestVideoSoon();
  }

  private applySeating(): void {
    for (const [key, { participant }] of this.states)
      this.tiles.get(key)?.root.style.setProperty('--seat', `${this.seating.seatOf(participant)}`);
  }

  /** For each tile that is at least partly on screen, its height and whether all of it is. */
  private measure(): Map<string, { height: number; whole: boolean }> {
    const view = (this.root.parentElement as HTMLElement).getBoundingClientRect();
    const seen = new Map<string, { height: number; whole: boolean }>();
    for (const key of this.states.keys()) {
      const { top, bottom, height } = (this.tiles.get(key) as Tile).root.getBoundingClientRect();
      if (bottom > view.top && top < view.bottom)
        seen.set(key, { height, whole: top > view.top - 1 && bottom < view.bottom + 1 });
    }
    return seen;
  }

  private requestVideoSoon(): void {
    this.timer ??= window.setTimeout(() => {
      this.timer = undefined;
      const preference = this.preference();
      if (JSON.stringify(preference) !== this.requested) this.call.setPreferredLayer(preference);
      this.requested = JSON.stringify(preference);
    }, REQUEST_DELAY);
  }

  /** Asks for each participant at the size of their largest tile on screen, and pauses everyone else. */
  private preference(): PreferredLayer {
    if (document.hidden && !document.pictureInPictureElement) return { paused: true };
    const seen = this.measure();
    const sources = new Map<string, { spatial: number; paused: false }>();
    for (const [key, { participant }] of this.states) {
      const height = seen.get(key)?.height;
      if (height === undefined) continue;
      const needed = LAYER_HEIGHTS.filter((limit) => height * devicePixelRatio > limit).length;
      sources.set(participant, {
        spatial: Math.max(needed, sources.get(participant)?.spatial ?? 0),
        paused: false,
      });
    }
    if (seen.size < this.states.size) return { paused: true, sources: Object.fromEntries(sources) };
    // With every tile on screen nothing is paused, so a newcomer's video need not be asked for.
    const spatial = Math.min(LAYER_HEIGHTS.length, ...[...sources.values()].map((each) => each.spatial));
    return {
      spatial,
      sources: Object.fromEntries([...sources].filter(([, each]) => each.spatial > spatial)),
    };
  }
}

/**
 * Whether a participant gets a tile. Viewers without a name, of whom there may be thousands, are only
 * counted.
 */
export function isShown({ publishes, name }: Participant): boolean {
  return publishes || name !== undefined;
}

function widestTile(count: number, width: number, height: number): number {
  const share = (length: number, parts: number): number => (length - GAP * (parts - 1)) / parts;
  let widest = 0;
  for (let columns = 1; columns <= count; columns++) {
    const rows = Math.ceil(count / columns);
    widest = Math.max(widest, Math.min(share(width, columns), share(height, rows) * ASPECT));
  }
  return widest;
}
