import type { Format } from '../../leg/description.ts';
import type { Leg } from '../../leg/leg.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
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

/** What one leg receives: a route for each track that it should have, in a place on one of its m-lines. */
export class Viewer implements RoutePolicy {
  /** The legs whose video is among its last N; undefined for all. */
  stage: ReadonlySet<Leg> | undefined;
  readonly routes = new Map<Track, Route>();
  /** The routes of `single` sections, which stay when their track goes. */
  private readonly slots = new Map<MediaSection, Route>();
  private readonly failures = new Map<Track, UnroutedStats['reason']>();
  /** The layer that each route last switched to, since its track came. */
  private readonly lastLayers = new WeakMap<Route, SourceStream>();

  constructor(
    private readonly room: ModeContext,
    readonly leg: Leg,
    private readonly audienceOf: (session: RtpSession) => PauseSession,
  ) {}

  get unrouted(): UnroutedStats[] {
    return [...this.failures].map(([track, reason]) => describeFailure(track, reason));
  }

  routeOf(ssrc: Ssrc, session?: RtpSession): Route | undefined {
    return this.all().find((route) => route.ssrc === ssrc && (!session || route.section.session === session));
  }

  limits(_route: Route, track: Track): Limits | undefined {
    if (track.stream.kind === 'audio') return NO_LIMITS;
    return this.shows(track) ? preferredLimits(this.leg, track.leg) : undefined;
  }

  switched(route: Route, layer: SourceStream): void {
    const { layer: chosen, ssrc, section, track } = route;
    const before = this.lastLayers.get(route);
    this.lastLayers.set(route, layer);
    if (!chosen || (!track?.simulcast && chosen.temporal === undefined && before !== layer)) return;
    if (before && before !== layer) this.room.meter.count(SWITCHES);
    this.room.emit(this.leg, { type: 'route.switched', ssrc, mid: section.mid, ...chosen });
  }

  /** Gives each of `tracks` a route, keeps the one that it has, or takes it away. */
  arrange(tracks: readonly Track[]): void {
    let freed = false;
    for (const track of tracks) {
      const route = this.routes.get(track);
      if (!route || this.suits(route, track)) continue;
      this.vacate(track, true);
      freed = true;
    }
    for (const track of freed ? new Set([...this.failures.keys(), ...tracks]) : tracks) this.place(track);
  }

  remove(track: Track, bye: boolean): void {
    this.failures.delete(track);
    if (!this.routes.has(track)) return;
    this.vacate(track, bye);
    for (const waiting of this.failures.keys()) this.place(waiting);
  }

  /** Closes the routes, empty slots included, that `doomed` picks. */
  closeRoutes(doomed: (route: Route) => boolean, bye: boolean): void {
    for (const route of this.all().filter(doomed)) {
      if (route.track) this.vacate(route.track, bye);
      if (this.slots.delete(route.section)) route.close(bye);
    }
  }

  /** Closes the routes whose m-line, or announced SSRC, a renegotiation has taken away. */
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

  private shows(track: Track): boolean {
    return track.stream.kind === 'audio' || (this.stage?.has(track.leg) ?? true);
  }

  /** Off the stage, a track yields its slot; any other route only pauses, as some players stop at a BYE. */
  private suits({ section, sender }: Route, track: Track): boolean {
    const { stream } = track;
    if (!playableOn(sectionsFor(this.leg, stream), stream).includes(section)) return false;
    // Where the SSRC is Weir's choice, a new clock rate takes a new one (RFC 7160 §4.1).
    return section.description.single
      ? this.shows(track)
      : sender.sendStream.clockRate === formatOn(section, stream)?.clockRate;
  }

  private place(track: Track): void {
    const route = this.routes.get(track);
    route?.refresh();
    const reason = route || !this.shows(track) ? undefined : this.open(track);
    if (reason === this.failures.get(track)) return;
    if (!reason) {
      this.failures.delete(track);
      return;
    }
    this.failures.set(track, reason);
    this.room.emit(this.leg, { type: 'route.failed', ...describeFailure(track, reason) });
  }

  /** Returns why not, if the leg should receive the track and cannot. */
  private open(track: Track): UnroutedStats['reason'] | undefined {
    const { stream } = track;
    const sections = sectionsFor(this.leg, stream);
    if (sections.length === 0) return undefined;
    const playable = playableOn(sections, stream);
    if (playable.length === 0) return 'no-common-codec';
    const section =
      playable.find(({ description }) => !description.single) ??
      freeSlotFor(track, playable, (slot) => this.slots.get(slot)?.track?.leg);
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
    const route = new Route(this.room, this.audienceOf(session), section, ssrc, format, this);
    if (description.single) this.slots.set(section, route);
    return route;
  }

  private vacate(track: Track, bye: boolean): void {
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
