import type { Leg } from '../../../leg/leg.ts';
import type { ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import type { LegState } from '../../../leg/state.ts';
import { StalledTracks } from '../../forwarding/stalled-tracks.ts';
import type { Track } from '../../forwarding/track.ts';
import { type TrackListener, Tracks } from '../../forwarding/tracks.ts';
import type { ModeContext, StreamUse } from '../../mode.ts';
import type { Speakers } from '../../speakers.ts';
import { VideoOutput, type VideoOutputContext } from './video-output.ts';

/** Switches each leg's video to the latest speaker. A track that no leg is sent is paused at its sender. */
export class VideoSwitch implements TrackListener {
  readonly tracks: Tracks;
  readonly outputs = new Map<LegState, VideoOutput>();
  private readonly stalled: StalledTracks;

  constructor(
    private readonly room: ModeContext,
    private readonly mixer: VideoOutputContext,
    private readonly speakers: Speakers,
  ) {
    this.tracks = new Tracks(room, this);
    this.stalled = new StalledTracks(room.timeline, () => this.rechoose());
  }

  legChanged(leg: Leg): void {
    const output = this.outputs.get(leg) ?? new VideoOutput(this.room, this.mixer, leg);
    this.outputs.set(leg, output);
    output.refresh();
    for (const track of this.tracks) output.checkCodec(track);
    const own = [...this.tracks].filter((track) => track.leg === leg);
    for (const track of own) this.trackChanged(track);
    output.choose(this.ranked());
  }

  trackChanged(track: Track): void {
    this.stalled.watch(track);
    for (const output of this.outputs.values()) output.checkCodec(track);
    this.rechoose();
  }

  trackEnded(track: Track): void {
    this.stalled.forget(track);
    for (const output of this.outputs.values()) output.forget(track);
    this.rechoose();
  }

  rechoose(): void {
    // A closing room has already removed its legs, so there is nothing to switch.
    if (this.room.legs.size === 0) return;
    const ranked = this.ranked();
    for (const output of this.outputs.values()) output.choose(ranked);
  }

  useOf(stream: ReceiveStream): StreamUse {
    const layer = this.tracks.sourceOf(stream.isRepair ? (stream.findOriginal() ?? stream) : stream);
    return {
      state: layer?.pause.consensus.state ?? 'discarding',
      receivers: [...this.outputs.values()].filter(({ route }) => layer && route?.votes.includes(layer))
        .length,
    };
  }

  /** All tracks, those of the latest speaker first, and those that have stalled last. */
  private ranked(): Track[] {
    const places = new Map(this.speakers.recent.map((leg, place) => [leg, place]));
    const placeOf = (track: Track): number =>
      (places.get(track.leg) ?? 0) + (this.stalled.has(track) ? places.size : 0);
    return [...this.tracks].sort((a, b) => placeOf(a) - placeOf(b));
  }
}
