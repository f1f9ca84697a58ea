import { type Timeline, type Timer, tickAfter } from '../../base/timeline.ts';
import { isMuted } from '../subscription.ts';
import type { SourceStream } from './source-stream.ts';
import type { Track } from './track.ts';

const CHECK_MS = 500;
/** A track has stalled after three times its usual gap between frames, but within these bounds, in ms. */
const GAPS = 3;
const SILENCE_MS = { least: 2000, most: 10_000 };

interface Watch {
  /** When it was last seen to send, or to be stopped at Weir's request. */
  aliveAt: number;
  /**
   * The recent gap between its frames, in ms. It starts high, and halves with each check that finds media.
   */
  gap: number;
  isStalled: boolean;
}

/**
 * Finds the video tracks that have stopped without saying so, as when a publisher loses its network, long
 * before they time out. A slow source, such as a shared slide, is allowed longer gaps than a camera.
 */
export class StalledTracks {
  private readonly watches = new Map<Track, Watch>();
  private readonly timer: Timer;

  /** `onChange` is called when a track has stalled or has recovered. */
  constructor(
    private readonly timeline: Timeline,
    private readonly onChange: () => void,
  ) {
    this.timer = timeline.timer(() => this.check());
  }

  has(track: Track): boolean {
    return this.watches.get(track)?.isStalled ?? false;
  }

  watch(track: Track): void {
    const { now } = this.timeline;
    if (!this.watches.has(track))
      this.watches.set(track, { aliveAt: now, gap: SILENCE_MS.most / GAPS, isStalled: false });
    if (!this.timer.armed) this.timer.at(tickAfter(now, CHECK_MS));
  }

  forget(track: Track): void {
    this.watches.delete(track);
    if (this.watches.size === 0) this.timer.cancel();
  }

  private check(): void {
    const { now } = this.timeline;
    let changed = false;
    for (const [track, watch] of this.watches) {
      const { lastMediaAt, present } = track;
      if (lastMediaAt > watch.aliveAt) {
        watch.gap = Math.max(lastMediaAt - watch.aliveAt, watch.gap / 2);
        watch.aliveAt = lastMediaAt;
      } else if (!watch.isStalled && present.every(isStoppedByWeir)) watch.aliveAt = now;
      const limit = Math.min(Math.max(GAPS * watch.gap, SILENCE_MS.least), SILENCE_MS.most);
      const isStalled = now - watch.aliveAt > limit || present.every(isStoppedBySender);
      changed ||= isStalled !== watch.isStalled;
      watch.isStalled = isStalled;
      // A stalled track may lose its routes to another. If it were then paused, it could never show that it
      // is back.
      for (const { pause } of present) pause.consensus.vote(this, isStalled && this.watches.size > 1);
    }
    this.timer.at(tickAfter(now, CHECK_MS));
    if (changed) this.onChange();
  }
}

/** A sender that says it has paused need not be waited for. */
function isStoppedBySender({ stream, pause }: SourceStream): boolean {
  return pause.pausedBySender && !isMuted(stream);
}

function isStoppedByWeir({ stream, pause }: SourceStream): boolean {
  return isMuted(stream) || (stream.silenced && !pause.pausedBySender);
}
