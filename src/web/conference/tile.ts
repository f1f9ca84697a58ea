import { find } from '../common/dom.ts';

export interface TileState {
  name: string;
  /** Text shown after the name, such as "(you)". It never comes from a user. */
  note?: string;
  track?: MediaStreamTrack;
  muted?: boolean;
  speaking?: boolean;
  mirrored?: boolean;
  /** Whether the tile is shown large, above the others. */
  stage?: boolean;
}

export class Tile {
  readonly root = find('.tile', document.importNode(find<HTMLTemplateElement>('#tile').content, true));
  private readonly video = find<HTMLVideoElement>('video', this.root);
  private track: MediaStreamTrack | undefined;

  show(state: TileState): void {
    const { root, video } = this;
    const { name, note = '', track } = state;
    const letters = [...name];
    find('bdi', root).textContent = name;
    find('figcaption span', root).textContent = note;
    find('.avatar', root).textContent = letters[0]?.toUpperCase() ?? '';
    find('.avatar', root).hidden = track !== undefined;
    root.style.setProperty(
      '--hue',
      `${letters.reduce((sum, each) => sum + 47 * each.charCodeAt(0), 0) % 360}`,
    );
    for (const flag of ['muted', 'speaking', 'mirrored', 'stage'] as const) {
      root.classList.toggle(flag, state[flag] ?? false);
    }
    video.hidden = !track;
    if (track !== this.track) video.srcObject = track ? new MediaStream([track]) : null;
    this.track = track;
  }
}
