import type { Track } from '../forwarding/track.ts';
import type { ModeContext } from '../mode.ts';
import type { Voice } from '../speakers.ts';
import { isMuted } from '../subscription.ts';
import { type AudioContest, AudioSource } from './audio-source.ts';
import { type Levels, Loudness } from './loudness.ts';
import type { Subscriber } from './subscriber.ts';

/** The levels of the quietest forwarded sources are worked out at most once in this many ms. */
const THRESHOLD_MS = 20;

/**
 * Gives each subscriber's limited places for audio to the loudest sources. The limit is its number of slots,
 * or the room's `audioLastN`.
 *
 * A packet of a source that is not forwarded costs one comparison, with a threshold for the whole room. The
 * subscribers are visited only when a source passes that, so the cost does not grow with their product.
 */
export class AudioSelector implements AudioContest {
  private readonly sources = new Map<Track, AudioSource>();
  private readonly quietest: Levels = { peak: 0, mean: 0 };
  private quietestAt = 0;
  /** The sources for which some subscriber has no place. */
  private readonly contested = new Set<AudioSource>();

  constructor(private readonly room: ModeContext) {}

  get needsLevels(): boolean {
    return this.contested.size > 0 || this.room.description.options.lastN !== undefined;
  }

  /** Called when a track is new, or its streams or its leg have changed. `voice` is its leg's. */
  update(track: Track, voice: Voice): void {
    const source = this.sources.get(track) ?? new AudioSource(this.room, this, track, voice);
    this.sources.set(track, source);
    for (const stream of track.present) stream.levels = isMuted(track.stream) ? undefined : source;
    source.vote();
  }

  remove(track: Track): void {
    const source = this.sources.get(track);
    if (!source) return;
    source.close();
    this.contested.delete(source);
    this.sources.delete(track);
  }

  setWaiting(track: Track, subscriber: Subscriber, isWaiting: boolean): void {
    const source = this.sources.get(track);
    if (!source) return;
    source.waiting[isWaiting ? 'add' : 'delete'](subscriber);
    this.contested[source.waiting.size > 0 ? 'add' : 'delete'](source);
    source.vote();
  }

  strengthOf(track: Track): number {
    const { peak, mean } = this.loudnessOf(track);
    return peak + mean;
  }

  beats(challenger: Track, holder: Track): boolean {
    return this.loudnessOf(challenger).beats(this.loudnessOf(holder));
  }

  /** The lowest peak and mean among the forwarded sources. A source that does not beat them beats none. */
  threshold(): Levels {
    const { quietest } = this;
    const { now } = this.room.timeline;
    if (now < this.quietestAt + THRESHOLD_MS) return quietest;
    this.quietestAt = now;
    quietest.peak = quietest.mean = Number.POSITIVE_INFINITY;
    for (const { track, loudness } of this.sources.values()) {
      if (track.followers.size === 0) continue;
      loudness.advance(now);
      quietest.peak = Math.min(quietest.peak, loudness.peak);
      quietest.mean = Math.min(quietest.mean, loudness.mean);
    }
    return quietest;
  }

  private loudnessOf(track: Track): Loudness {
    const loudness = this.sources.get(track)?.loudness ?? new Loudness();
    loudness.advance(this.room.timeline.now);
    return loudness;
  }
}
