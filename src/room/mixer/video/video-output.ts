import type { Format } from '../../../leg/description.ts';
import type { Leg } from '../../../leg/leg.ts';
import type { MediaSection } from '../../../leg/media-section.ts';
import type { ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import type { SessionState } from '../../../leg/state.ts';
import { emitRouteEnded, emitRouteStarted } from '../../announce.ts';
import { isPausedBy, type Limits, preferredLimits } from '../../forwarding/choice.ts';
import { Route, type RoutePolicy } from '../../forwarding/route.ts';
import type { SourceStream } from '../../forwarding/source-stream.ts';
import type { Track } from '../../forwarding/track.ts';
import type { ModeContext } from '../../mode.ts';
import { routeStarted } from '../../moved-sources.ts';
import type { PauseSession } from '../../pause/pause-session.ts';
import type { UnroutedStats } from '../../stats.ts';
import { canPlay, isMuted, subscribes } from '../../subscription.ts';
import type { Contributor } from '../contributor.ts';
import { claimSsrc, isOnSection, isSuspended, sectionFor } from '../output-section.ts';

/** What a video output needs from the mixer. */
export interface VideoOutputContext {
  pauseSessionOf(session: SessionState): PauseSession;
  contributorOf(stream: ReceiveStream): Contributor;
}

/** The one video stream that a mixer sends to a leg, switched between senders (RFC 7667 §3.6.2). */
export class VideoOutput implements RoutePolicy {
  route: Route | undefined;
  private section: MediaSection | undefined;
  /** The track being sent. It keeps playing until the next track has a key frame. */
  private showing: Track | undefined;
  /** The tracks whose codec the leg did not negotiate. */
  private readonly unplayable = new Set<Track>();

  constructor(
    private readonly room: ModeContext,
    private readonly mixer: VideoOutputContext,
    readonly leg: Leg,
  ) {}

  get unrouted(): UnroutedStats[] {
    return [...this.unplayable].map(describeUnplayable);
  }

  /** Applies a change to the leg. The caller then calls `checkCodec` and `choose`. */
  refresh(): void {
    this.section = sectionFor(this.leg, 'video');
    if (this.route && !isOnSection(this.route, this.section))
      this.closeRoute(!isSuspended(this.route.section));
  }

  /** Emits `route.failed`, once, if the leg subscribes to the track but lacks its codec. */
  checkCodec(track: Track): void {
    const { section, leg, unplayable } = this;
    if (!section || !subscribes(leg, track.leg) || canPlay(section, track.stream)) {
      unplayable.delete(track);
    } else if (!unplayable.has(track)) {
      unplayable.add(track);
      this.room.emit(leg, { type: 'route.failed', ...describeUnplayable(track) });
    }
  }

  forget(track: Track): void {
    this.unplayable.delete(track);
  }

  /**
   * Switches to the pinned leg, or else to the first of `ranked` that the leg subscribes to and can decode.
   */
  choose(ranked: readonly Track[]): void {
    const { section, showing } = this;
    if (!section) return;
    const { pin } = this.leg.description.options;
    const suits = (track: Track): boolean =>
      subscribes(this.leg, track.leg) && !isMuted(track.stream) && !this.unplayable.has(track);
    const pinned = pin ? ranked.find((track) => track.leg.id === pin && suits(track)) : undefined;
    const next = pinned ?? ranked.find(suits);
    if (showing && (showing.present.length === 0 || !suits(showing))) this.stopShowing();
    if (next) this.route ??= this.openRoute(section, next);
    this.route?.play(next);
  }

  limits(_route: Route, track: Track): Limits | undefined {
    return isPausedBy(this.leg, track.leg) ? undefined : preferredLimits(this.leg, track.leg);
  }

  switched({ rewriter, section, ssrc, track }: Route, { stream }: SourceStream): void {
    const contributor = this.mixer.contributorOf(stream);
    rewriter.sendStream.contributor = contributor.csrcIn(section.session);
    rewriter.reports.contributors = () => [contributor.chunkIn(section.session)];
    if (track === this.showing || !track?.sourceOf(stream)) return;
    this.showing = track;
    emitRouteStarted(this.room, section, ssrc, stream);
  }

  /** Closes the route if it belongs to `session`, which is closing. */
  leave(session: SessionState): void {
    if (this.section?.session !== session) return;
    this.closeRoute(true);
    this.section = undefined;
  }

  closeRoute(bye: boolean): void {
    this.stopShowing();
    this.route?.close(bye);
    this.route = undefined;
  }

  private openRoute(section: MediaSection, { stream }: Track): Route {
    const format = section.mappingFrom(stream.section).formats[stream.format.payloadType] as Format;
    const pauseSession = this.mixer.pauseSessionOf(section.session);
    const route = new Route(this.room, pauseSession, section, claimSsrc(section), format, this);
    routeStarted(route, 'video');
    return route;
  }

  private stopShowing(): void {
    const { route, showing } = this;
    if (!route || !showing) return;
    this.showing = undefined;
    route.play(undefined);
    route.rewriter.reports.contributors = () => [];
    emitRouteEnded(this.room, route.section, route.ssrc);
  }
}

function describeUnplayable({ leg, stream }: Track): UnroutedStats {
  const source = { leg: leg.id, ssrc: stream.ssrc };
  return { source, kind: 'video', codec: stream.format.codec, reason: 'no-common-codec' };
}
