import type { Call, Participant } from '../client/index.ts';
import { KeyedList } from '../common/dom.ts';
import type { Devices } from './devices.ts';
import { Tile, type TileState } from './tile.ts';

/** Lengths are in CSS pixels. `GAP` must match the gap of `#grid` in the style sheet. */
const GAP = 12;
const SMALLEST_TILE = 140;
const ASPECT = 16 / 9;
const STAGE_SHARE = 0.75;
/**
 * For each simulcast layer but the largest, the tallest tile that it is good enough for, in device pixels.
 */
const LAYER_HEIGHTS = [220, 440];

/** Draws a call's participants, and asks for no more video than their tiles can show. */
export class Grid {
  private readonly tiles: KeyedList<TileState, Tile>;
  private shown: TileState[] = [];
  private layer: number | undefined;

  constructor(
    private readonly root: HTMLElement,
    private readonly call: Call,
    private readonly devices: Devices,
  ) {
    this.tiles = new KeyedList(root, () => new Tile());
    new ResizeObserver(() => this.arrange()).observe(root);
  }

  draw(): void {
    const { call, devices } = this;
    const tiles = new Map<string, TileState>();
    for (const participant of call.participants.values()) {
      if (!isShown(participant)) continue;
      const { id, muted } = participant;
      const name = participant.name || id;
      const own = id === call.id;
      const speaking = id === call.speaker && !muted.audio;
      const videos = call.tracks.filter((each) => each.participant === id && each.track.kind === 'video');
      const camera = videos.find(({ source }) => source === 'camera');
      const track = own ? devices.tracks.get('camera') : camera?.track;
      const note = own ? (devices.isOn('screen') ? '(you, sharing your screen)' : '(you)') : undefined;
      tiles.set(id, { name, note, track, muted: muted.audio, speaking, mirrored: own });
      for (const { track, source } of videos.filter((each) => each !== camera)) {
        const stage = source === 'screen';
        tiles.set(`${id} ${track.id}`, { name, track, stage, note: stage ? '(screen)' : undefined });
      }
    }
    this.shown = [...tiles.values()];
    this.tiles.show(tiles);
    this.arrange();
  }

  private arrange(): void {
    const { clientWidth: width, clientHeight: height, style } = this.root;
    if (width === 0) return;
    const stages = this.shown.filter(({ stage }) => stage).length;
    const stageHeight = stages > 0 ? height * STAGE_SHARE : 0;
    const tile = Math.max(SMALLEST_TILE, widestTile(this.shown.length - stages, width, height - stageHeight));
    style.setProperty('--tile', `${Math.floor(tile)}px`);
    style.setProperty('--stage', `${Math.floor(stageHeight / Math.max(stages, 1)) - GAP}px`);

    const layer = LAYER_HEIGHTS.filter((limit) => (tile / ASPECT) * devicePixelRatio > limit).length;
    if (layer !== this.layer) this.call.setPreferredLayer({ spatial: layer });
    this.layer = layer;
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
