import type { Timeline } from '../../base/timeline.ts';
import { UNKNOWN_LEVEL } from '../../wire/payload/audio-level.ts';
import type { LevelListener } from '../forwarding/source-stream.ts';
import type { Track } from '../forwarding/track.ts';
import type { Voice } from '../speakers.ts';
import { isMuted } from '../subscription.ts';
import { type Levels, Loudness } from './loudness.ts';
import type { Ranking, Subscriber } from './subscriber.ts';

/** Audio quieter than this many dB below overload never takes another source's place. */
const QUIETEST = 60;
/**
 * The level assumed for packets that state none, such as ffmpeg's Opus: above silence, and below speech. A
 * payload of at most `SILENT_BYTES` is DTX or encoded silence.
 */
const ASSUMED_LEVEL = 45;
const SILENT_BYTES = 8;
/** A source that found no place tries again after this many ms, or at once if it gets `LOUDER` dB louder. */
const RETRY_MS = 100;
const LOUDER = 6;
/** The levels of the quietest forwarded sources are worked out at most once in this many ms. */
const THRESHOLD_MS = 20;

/** One audio track: how loud it is, and which subscribers have no place for it. */
class AudioSource implements LevelListener {
  readonly loudness = new Loudness();
  readonly waiting = new Set<Subscriber>();
  private triedAt = 0;
  private triedPeak = 0;

  constructor(
    private readonly selector: AudioSelector,
    readonly track: Track,
    private readonly voice: Voice,
  ) {}

  /**
   * This runs before the packet is forwarded, so the first loud packet already goes to the places that it
   * wins.
   */
  onLevel(stated: number, payloadLength: number): void {
    const { loudness, selector } = this;
    const { now } = selector.timeline;
    if (stated !== UNKNOWN_LEVEL) this.voice.hear(stated);
    const level = stated !== UNKNOWN_LEVEL ? stated : payloadLength > SILENT_BYTES ? ASSUMED_LEVEL : 127;
    loudness.hear(level, now);
    if (this.waiting.size === 0 || level > QUIETEST) return;
    if (now < this.triedAt + RETRY_MS && loudness.peak < this.triedPeak + LOUDER) return;
    if (!loudness.beats(selector.threshold())) return;
    this.triedAt = now;
    this.triedPeak = loudness.peak;
    for (const subscriber of this.waiting) subscriber.challenge(this.track, selector);
  }

  /** A source that waits must not be paused, or nothing would show that it has begun to speak. */
  vote(): void {
    const wanted = this.waiting.size > 0 && !isMuted(this.track.stream);
    for (const { pause } of this.track.present) pause.consensus.vote(this, wanted);
  }
}

/**
 * Gives each subscriber's limited places for audio to the loudest sources. The limit is its number of slots,
 * or the room's `audioLastN`.
 *
 * A packet of a source that is not forwarded costs one comparison, with a threshold for the whole room. The
 * subscribers are visited only when a source passes that, so the cost does not grow with their product.
 */
export class AudioSelector implements Ranking {
  private readonly sources = new Map<Track, AudioSource>();
  private readonly quietest: Levels = { peak: 0, mean: 0 };
  private quietestAt = 0;

  constructor(readonly timeline: Timeline) {}

  /** Called when a track is new, or its streams or its leg have changed. `voice` is its leg's. */
  update(track: Track, voice: Voice): void {
    const source = this.sources.get(track) ?? new AudioSource(this, track, voice);
    this.sources.set(track, source);
    for (const stream of track.present) stream.levels = isMuted(track.stream) ? undefined : source;
    source.vote();
  }

  remove(track: Track): void {
    this.sources.delete(track);
  }

  setWaiting(track: Track, subscriber: Subscriber, isWaiting: boolean): void {
    const source = this.sources.get(track);
    source?.waiting[isWaiting ? 'add' : 'delete'](subscriber);
    source?.vote();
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
    const { now } = this.timeline;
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
    loudness.advance(this.timeline.now);
    return loudness;
  }
}
