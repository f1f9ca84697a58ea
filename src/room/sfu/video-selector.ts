import type { LegState } from '../../leg/state.ts';
import { isPausedBy } from '../forwarding/choice.ts';
import { StalledTracks } from '../forwarding/stalled-tracks.ts';
import type { Track } from '../forwarding/track.ts';
import type { ModeContext } from '../mode.ts';
import type { Speakers } from '../speakers.ts';
import { isMuted, subscribes } from '../subscription.ts';
import type { Ranking, Subscriber } from './subscriber.ts';

/** The strength of a track that is muted or has stalled. That of a leg which never spoke is 0. */
const NO_PICTURE = -1;

/**
 * Gives each subscriber's limited places for video to the latest speakers whose video is live. The limit is
 * its number of slots, or the room's `lastN`.
 */
export class VideoSelector implements Ranking {
  private readonly tracks = new Set<Track>();
  private readonly stalled: StalledTracks;

  constructor(
    private readonly room: ModeContext,
    private readonly speakers: Speakers,
    private readonly subscribers: () => Subscriber[],
  ) {
    this.stalled = new StalledTracks(room.timeline, () => this.reselect());
  }

  add(track: Track): void {
    this.tracks.add(track);
    this.stalled.watch(track);
  }

  remove(track: Track): void {
    this.tracks.delete(track);
    this.stalled.forget(track);
  }

  strengthOf(track: Track): number {
    return isMuted(track.stream) || this.stalled.has(track) ? NO_PICTURE : this.speakers.turnOf(track.leg);
  }

  beats(challenger: Track, holder: Track): boolean {
    return this.strengthOf(challenger) > this.strengthOf(holder);
  }

  /** The legs whose video `leg` is to be sent, or undefined if the room has no `lastN`. */
  lastNFor(leg: LegState, senders?: readonly LegState[]): Set<LegState> | undefined {
    const { lastN } = this.room.description.options;
    if (lastN === undefined) return undefined;
    const chosen = new Set<LegState>();
    for (const source of senders ?? this.senders()) {
      if (chosen.size === lastN) break;
      if (subscribes(leg, source) && !isPausedBy(leg, source)) chosen.add(source);
    }
    return chosen;
  }

  /**
   * Recomputes each subscriber's last N, and lets the tracks that wait for a slot take those of weaker ones.
   */
  reselect(subscribers = this.subscribers()): void {
    const senders = this.senders();
    const ranked = [...this.tracks].sort((a, b) => this.strengthOf(b) - this.strengthOf(a));
    for (const subscriber of subscribers) {
      const before = subscriber.lastN;
      const after = this.lastNFor(subscriber.leg, senders);
      subscriber.lastN = after;
      if (before || after)
        subscriber.updateRoutes(ranked.filter(({ leg }) => before?.has(leg) !== after?.has(leg)));
      // If one track finds no weaker one, neither would those that follow it.
      for (const track of ranked)
        if (subscriber.isWaiting(track) && !subscriber.challenge(track, this)) break;
    }
  }

  /** The legs that send unmuted video: the latest speaker first, and those whose video has stalled last. */
  private senders(): LegState[] {
    const unmuted = [...this.tracks].filter(({ stream }) => !isMuted(stream));
    const all = new Set(unmuted.map(({ leg }) => leg));
    const live = new Set(unmuted.flatMap((track) => (this.stalled.has(track) ? [] : track.leg)));
    return this.speakers.recent
      .filter((leg) => all.has(leg))
      .sort((a, b) => Number(live.has(b)) - Number(live.has(a)));
  }
}
