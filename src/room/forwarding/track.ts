import type { Timer } from '../../base/timeline.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { LegState } from '../../leg/state.ts';
import type { ModeContext } from '../mode.ts';
import type { PauseSession } from '../pause/pause-session.ts';
import { rankLayers } from './layer-order.ts';
import { SourceStream, type SourceStreamOwner } from './source-stream.ts';

const CHECK_MS = 250;
/** A layer whose last packet is this much older than those of the other layers has stopped. */
const STALE_MS = 600;
/**
 * A layer that is silent for this long has stopped, even if the others are silent too, as paused ones are. A
 * still screen sends a frame a second.
 */
const SILENT_MS = 1500;
/** A slow layer, such as a slide, may instead be silent for this many of its own gaps between frames. */
const SLOW_GAPS = 3;

/**
 * The stream's place among its m-line's simulcast layers, as signalled; undefined if it is not one of them.
 */
export function signalledLayer({ section, rid, ssrc }: ReceiveStream): number | undefined {
  const { rids, remoteSources } = section.description;
  if (rid !== undefined && rids.includes(rid)) return rids.indexOf(rid);
  return remoteSources.find((source) => source.ssrc === ssrc)?.layer;
}

/**
 * One source of media, such as a camera: its simulcast layers, or its only stream. It outlives a change of
 * SSRC.
 */
export class Track implements SourceStreamOwner {
  /**
   * The simulcast layers, the smallest picture first. One that was signalled and has not been heard is
   * undefined.
   */
  layers: readonly (SourceStream | undefined)[] = [];
  /**
   * The routes that carry this track. They are refreshed whenever their choice of layer may need to change.
   */
  readonly followers = new Set<{ refresh(): void }>();
  /** The same layers, in the order that SDP lists them. */
  private readonly signalled: (SourceStream | undefined)[] = [];
  private readonly timer: Timer;

  /** `stream` is the track's latest stream. All its streams have the same kind, codec and m-line. */
  constructor(
    private readonly room: ModeContext,
    private readonly pauseSession: PauseSession,
    public stream: ReceiveStream,
    private readonly onFormat: (track: Track) => void,
  ) {
    this.timer = room.timeline.timer(() => this.checkLiveness());
  }

  get leg(): LegState {
    return this.stream.leg;
  }

  /** A name for the track that is the same after a restart. */
  get name(): string {
    const { leg, stream } = this;
    return `${leg.id} ${stream.section.mid} ${signalledLayer(stream) === undefined ? stream.ssrc : 'layers'}`;
  }

  get simulcast(): boolean {
    return this.signalled.length > 1;
  }

  /** The track's only stream, if that has spatial layers. They then take the place of simulcast layers. */
  get scalable(): SourceStream | undefined {
    const [only, other] = this.present;
    return only && !other && only.rate.topSpatial > 0 ? only : undefined;
  }

  get present(): SourceStream[] {
    return this.signalled.filter((layer) => layer !== undefined);
  }

  get lastMediaAt(): number {
    return Math.max(...this.present.map(({ lastMediaAt }) => lastMediaAt));
  }

  sourceOf(stream: ReceiveStream): SourceStream | undefined {
    return this.signalled.find((layer) => layer?.stream === stream);
  }

  /** Adds a layer. Returns the stream whose place it takes, if any. */
  add(stream: ReceiveStream): ReceiveStream | undefined {
    const place = signalledLayer(stream);
    const { rids } = stream.section.description;
    const displaced = this.signalled[place ?? 0];
    displaced?.close();
    this.stream = stream;
    if (place !== undefined) this.signalled.length = Math.max(this.signalled.length, rids.length);
    this.signalled[place ?? 0] = new SourceStream(this.room, this.pauseSession, stream, this);
    this.layerChanged();
    return displaced?.stream;
  }

  remove(layer: SourceStream): void {
    this.signalled[this.signalled.indexOf(layer)] = undefined;
    layer.close();
    this.stream = this.present.at(-1)?.stream ?? this.stream;
    this.layerChanged();
  }

  layerChanged(): void {
    this.layers = rankLayers(this.signalled, this.layers);
    const { present } = this;
    if (present.length < 2 || !present.some(({ live }) => live)) this.timer.cancel();
    else if (!this.timer.armed) this.timer.after(CHECK_MS);
    for (const follower of this.followers) follower.refresh();
  }

  formatChanged(): void {
    this.onFormat(this);
  }

  private checkLiveness(): void {
    const { now } = this.room.timeline;
    const staleAt = this.lastMediaAt - STALE_MS;
    const stopped = this.present.filter(({ live, lastMediaAt, rate: { frameGap } }) => {
      if (!live || now - lastMediaAt <= SLOW_GAPS * frameGap) return false;
      // A layer that has sent only one frame has yet to show how slow it is.
      return lastMediaAt < staleAt || (now - lastMediaAt > SILENT_MS && frameGap > 0);
    });
    for (const layer of stopped) layer.live = false;
    const reordered = rankLayers(this.signalled, this.layers).some((layer, at) => layer !== this.layers[at]);
    if (stopped.length > 0 || reordered) this.layerChanged();
    else this.timer.after(CHECK_MS);
  }
}
