import type { Leg } from '../../leg/leg.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { Track } from '../forwarding/track.ts';
import { type TrackListener, Tracks } from '../forwarding/tracks.ts';
import type { ModeContext, StreamUse } from '../mode.ts';
import type { Speakers } from '../speakers.ts';
import { Screen, type Studio } from './screen.ts';

/** A room's video: each leg's screen follows the speakers. A track that is on no screen is paused. */
export class VideoSwitch implements TrackListener {
  readonly tracks: Tracks;
  readonly screens = new Map<Leg, Screen>();

  constructor(
    private readonly room: ModeContext,
    private readonly studio: Studio,
    private readonly speakers: Speakers,
  ) {
    this.tracks = new Tracks(room, this);
  }

  legChanged(leg: Leg): void {
    const screen = this.screens.get(leg) ?? new Screen(this.room, this.studio, leg);
    this.screens.set(leg, screen);
    screen.refresh();
    for (const track of this.tracks) screen.review(track);
    const own = [...this.tracks].filter((track) => track.leg === leg);
    for (const track of own) this.trackChanged(track);
    screen.choose(this.ranked());
  }

  trackChanged(track: Track): void {
    for (const screen of this.screens.values()) screen.review(track);
    this.rechoose();
  }

  trackEnded(track: Track): void {
    for (const screen of this.screens.values()) screen.forget(track);
    this.rechoose();
  }

  rechoose(): void {
    // A room that is closing has no legs, and nobody to show anything to.
    if (this.room.legs.size === 0) return;
    const ranked = this.ranked();
    for (const screen of this.screens.values()) screen.choose(ranked);
  }

  useOf(stream: ReceiveStream): StreamUse {
    const layer = this.tracks.layerOf(stream.isRepair ? (stream.findOriginal() ?? stream) : stream);
    return {
      state: layer?.demand.consensus.state ?? 'discarding',
      receivers: [...this.screens.values()].filter(({ route }) => layer && route?.votes.includes(layer))
        .length,
    };
  }

  /** The latest speaker's tracks first. */
  private ranked(): Track[] {
    const places = new Map(this.speakers.recent.map((leg, place) => [leg, place]));
    return [...this.tracks].sort((a, b) => (places.get(a.leg) ?? 0) - (places.get(b.leg) ?? 0));
  }
}
