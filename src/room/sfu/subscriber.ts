import type { Format } from '../../leg/description.ts';
import type { Leg } from '../../leg/leg.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { LegState, SessionState } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import { emitRouteEnded, emitRouteStarted } from '../announce.ts';
import { type Limits, NO_LIMITS, preferredLimits } from '../forwarding/choice.ts';
import { SWITCHES } from '../forwarding/metrics.ts';
import { Route, type RoutePolicy } from '../forwarding/route.ts';
import type { SourceStream } from '../forwarding/source-stream.ts';
import type { Track } from '../forwarding/track.ts';
import type { ModeContext } from '../mode.ts';
import type { PauseSession } from '../pause/pause-session.ts';
import type { UnroutedStats } from '../stats.ts';
import { sectionsFor } from '../subscription.ts';
import { formatOn, playableOn } from '../transcoding/target.ts';
import { freeSlotFor } from './slots.ts';

/** The receiving side of one leg: a route, on one of its m-lines, for each track that it is to get. */
export class Subscriber implements RoutePolicy {
  /** The legs whose video this leg is sent. Undefined if the room has no `lastN`. */
  lastN: ReadonlySet<LegState> | undefined;
  readonly routes = new Map<Track, Route>();
  /** The route of each slot. It keeps its SSRC and stays open when its track leaves. */
  private readonly slots = new Map<MediaSection, Route>();
  private readonly failures = new Map<Track, UnroutedStats['reason']>();
  /** The stream that each route last switched to within its current track. */
  private readonly lastLayers = new WeakMap<Route, SourceStream>();

  constructor(
    private readonly room: ModeContext,
    readonly leg: Leg,
    private readonly pauseSessionOf: (session: SessionState) => PauseSession,
  ) {}

  get unrouted(): UnroutedStats[] {
    return [...this.failures].map(([track, reason]) => describeFailure(track, reason));
  }

  routeOf(ssrc: Ssrc, session?: SessionState): Route | undefined {
    return this.all().find((route) => route.ssrc === ssrc && (!session || route.section.session === session));
  }

  limits(_route: Route, track: Track): Limits | undefined {
    if (track.stream.kind === 'audio') return NO_LIMITS;
    return this.isInLastN(track) ? preferredLimits(this.leg, track.leg) : undefined;
  }

  switched(route: Route, layer: SourceStream): void {
    const { layer: chosen, ssrc, section, track } = route;
    const before = this.lastLayers.get(route);
    this.lastLayers.set(route, layer);
    if (!chosen || (!track?.simulcast && chosen.temporal === undefined && before !== layer)) return;
    if (before && before !== layer) this.room.meter.count(SWITCHES);
    this.room.emit(this.leg, { type: 'route.switched', ssrc, mid: section.mid, ...chosen });
  }

  /**
   * Opens, keeps or removes the route of each of `tracks`, and offers any freed slot to the tracks that wait.
   */
  updateRoutes(tracks: readonly Track[]): void {
    let freed = false;
    for (const track of tracks) {
      const route = this.routes.get(track);
      if (!route || this.isStillValid(route, track)) continue;
      this.removeRoute(track, true);
      freed = true;
    }
    for (const track of freed ? new Set([...this.failures.keys(), ...tracks]) : tracks)
      this.ensureRoute(track);
  }

  remove(track: Track, bye: boolean): void {
    this.failures.delete(track);
    if (!this.routes.has(track)) return;
    this.removeRoute(track, bye);
    for (const waiting of this.failures.keys()) this.ensureRoute(waiting);
  }

  /** Closes every route that `matches`, including those of empty slots. */
  closeRoutes(matches: (route: Route) => boolean, bye: boolean): void {
    for (const route of this.all().filter(matches)) {
      if (route.track) this.removeRoute(route.track, bye);
      if (this.slots.delete(route.section)) route.close(bye);
    }
  }

  /** Closes the routes whose m-line or announced SSRC was removed by a renegotiation. */
  prune(): void {
    const { sections } = this.leg;
    this.closeRoutes(
      ({ section, ssrc }) =>
        !sections.includes(section) || (section.description.localSource?.ssrc ?? ssrc) !== ssrc,
      true,
    );
  }

  private all(): Route[] {
    return [...new Set([...this.routes.values(), ...this.slots.values()])];
  }

  private isInLastN(track: Track): boolean {
    return track.stream.kind === 'audio' || (this.lastN?.has(track.leg) ?? true);
  }

  /**
   * Whether a track may keep its route. A track outside the last N gives up its slot. A route that is not a
   * slot is only paused, because closing it sends a BYE, at which some players exit.
   */
  private isStillValid({ section, rewriter }: Route, track: Track): boolean {
    const { stream } = track;
    if (!playableOn(sectionsFor(this.leg, stream), stream).includes(section)) return false;
    // A new clock rate needs a new SSRC (RFC 7160 §4.1), unless SDP has fixed the SSRC.
    return section.description.single
      ? this.isInLastN(track)
      : rewriter.sendStream.clockRate === formatOn(section, stream)?.clockRate;
  }

  private ensureRoute(track: Track): void {
    const route = this.routes.get(track);
    route?.refresh();
    const reason = route || !this.isInLastN(track) ? undefined : this.open(track);
    if (reason === this.failures.get(track)) return;
    if (!reason) {
      this.failures.delete(track);
      return;
    }
    this.failures.set(track, reason);
    this.room.emit(this.leg, { type: 'route.failed', ...describeFailure(track, reason) });
  }

  /** Opens a route for the track. Returns the reason if the leg should receive the track but cannot. */
  private open(track: Track): UnroutedStats['reason'] | undefined {
    const { stream } = track;
    const sections = sectionsFor(this.leg, stream);
    if (sections.length === 0) return undefined;
    const playable = playableOn(sections, stream);
    if (playable.length === 0) return 'no-common-codec';
    const section =
      playable.find(({ description }) => !description.single) ??
      freeSlotFor(track, playable, this.leg.sections, (slot) => this.slots.get(slot)?.track?.leg);
    if (!section) return 'no-free-section';
    const route = this.slots.get(section) ?? this.create(section, track);
    if (!route) return 'no-free-ssrc';
    this.routes.set(track, route);
    if (section.description.single) section.session.continuity.fill(section.mid, track.name);
    emitRouteStarted(this.room, section, route.ssrc, stream);
    route.play(track);
    return undefined;
  }

  private create(section: MediaSection, { stream, name }: Track): Route | undefined {
    const { session, description } = section;
    const ssrc = description.localSource?.ssrc ?? session.claimAny(`track ${name}`);
    if (ssrc === undefined) return undefined;
    session.claim(ssrc);
    const format = formatOn(section, stream) as Format;
    const route = new Route(this.room, this.pauseSessionOf(session), section, ssrc, format, this);
    if (description.single) this.slots.set(section, route);
    return route;
  }

  private removeRoute(track: Track, bye: boolean): void {
    const route = this.routes.get(track) as Route;
    this.routes.delete(track);
    this.lastLayers.delete(route);
    if (this.slots.has(route.section)) route.play(undefined);
    else route.close(bye);
    emitRouteEnded(this.room, route.section, route.ssrc);
  }
}

function describeFailure({ leg, stream }: Track, reason: UnroutedStats['reason']): UnroutedStats {
  return {
    source: { leg: leg.id, ssrc: stream.ssrc },
    kind: stream.kind,
    codec: stream.format.codec,
    reason,
  };
}
