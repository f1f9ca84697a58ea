import type { Format } from '../../leg/description.ts';
import type { Leg } from '../../leg/leg.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import { emitRouteEnded, emitRouteStarted } from '../announce.ts';
import { type Limits, preferredLimits } from '../forwarding/choice.ts';
import { Route, type RoutePolicy } from '../forwarding/route.ts';
import type { SourceStream } from '../forwarding/source-stream.ts';
import type { Track } from '../forwarding/track.ts';
import type { ModeContext } from '../mode.ts';
import type { PauseSession } from '../pause/pause-session.ts';
import type { UnroutedStats } from '../stats.ts';
import { canPlay, isMuted, subscribes } from '../subscription.ts';
import type { Contributor } from './contributor.ts';
import { claimSsrc, isPlaced, sectionFor } from './places.ts';

/** What a screen needs of its mixer. */
export interface Studio {
  audienceOf(session: RtpSession): PauseSession;
  contributorOf(stream: ReceiveStream): Contributor;
}

/** The one video stream that a leg is sent, and the choice of whose it is (RFC 7667 §3.6.2). */
export class Screen implements RoutePolicy {
  route: Route | undefined;
  private section: MediaSection | undefined;
  /** The track on the screen. It stays until its successor has a key frame. */
  private showing: Track | undefined;
  /** The tracks in no codec that the leg has. */
  private readonly unplayable = new Set<Track>();

  constructor(
    private readonly room: ModeContext,
    private readonly studio: Studio,
    readonly leg: Leg,
  ) {}

  get unrouted(): UnroutedStats[] {
    return [...this.unplayable].map(describeUnplayable);
  }

  /** Follows a change in the leg. `review` and `choose` are to follow. */
  refresh(): void {
    this.section = sectionFor(this.leg, 'video');
    if (this.route && !isPlaced(this.route, this.section)) this.closeRoute(true);
  }

  /** Says so, once, if the leg should be able to see the track and cannot. */
  review(track: Track): void {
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

  /** Shows the pinned leg, or failing that the first of `ranked` that the leg may and can see. */
  choose(ranked: readonly Track[]): void {
    const { section, showing } = this;
    if (!section) return;
    const { pin } = this.leg.description.options;
    const suits = (track: Track): boolean =>
      subscribes(this.leg, track.leg) && !isMuted(track.stream) && !this.unplayable.has(track);
    const pinned = pin ? ranked.find((track) => track.leg.id === pin && suits(track)) : undefined;
    const next = pinned ?? ranked.find(suits);
    if (showing && (showing.present.length === 0 || !suits(showing))) this.blank();
    if (next) this.route ??= this.openRoute(section, next);
    this.route?.play(next);
  }

  limits(_route: Route, track: Track): Limits {
    return preferredLimits(this.leg, track.leg);
  }

  switched({ sender, section, ssrc, track }: Route, { stream }: SourceStream): void {
    const contributor = this.studio.contributorOf(stream);
    sender.sendStream.contributor = contributor.csrcIn(section.session);
    sender.reports.contributors = () => [contributor.chunkIn(section.session)];
    if (track === this.showing || !track?.layerOf(stream)) return;
    this.showing = track;
    emitRouteStarted(this.room, section, ssrc, stream);
  }

  /** The session is closing. */
  leave(session: RtpSession): void {
    if (this.section?.session !== session) return;
    this.closeRoute(true);
    this.section = undefined;
  }

  closeRoute(bye: boolean): void {
    this.blank();
    this.route?.close(bye);
    this.route = undefined;
  }

  private openRoute(section: MediaSection, { stream }: Track): Route {
    const format = section.mappingFrom(stream.section).formats[stream.format.payloadType] as Format;
    const pauseSession = this.studio.audienceOf(section.session);
    return new Route(this.room, pauseSession, section, claimSsrc(section), format, this);
  }

  private blank(): void {
    const { route, showing } = this;
    if (!route || !showing) return;
    this.showing = undefined;
    route.play(undefined);
    route.sender.reports.contributors = () => [];
    emitRouteEnded(this.room, route.section, route.ssrc);
  }
}

function describeUnplayable({ leg, stream }: Track): UnroutedStats {
  const source = { leg: leg.id, ssrc: stream.ssrc };
  return { source, kind: 'video', codec: stream.format.codec, reason: 'no-common-codec' };
}
