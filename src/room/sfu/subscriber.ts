import type { Format } from '../../leg/description.ts';
import type { Leg } from '../../leg/leg.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { LegState, SessionState } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import { emitRouteEnded, emitRouteStarted } from '../announce.ts';
import { isPausedBy, type Limits, NO_LIMITS, preferredLimits } from '../forwarding/choice.ts';
import { REPLACEMENTS, SWITCHES } from '../forwarding/metrics.ts';
import { Route, type RoutePolicy } from '../forwarding/route.ts';
import type { SourceStream } from '../forwarding/source-stream.ts';
import type { Track } from '../forwarding/track.ts';
import type { ModeContext } from '../mode.ts';
import { formerSection, routeStarted } from '../moved-sources.ts';
import type { PauseSession } from '../pause/pause-session.ts';
import type { UnroutedStats } from '../stats.ts';
import { isOnHold, sectionsFor, subscribes } from '../subscription.ts';
import { formatOn, playableOn } from '../transcoding/target.ts';
import { freeSlotFor } from './slots.ts';

/** Decides between the tracks of one kind that compete for a subscriber's places. */
export interface Ranking {
  /** Higher for a track that has more right to a place. */
  strengthOf(track: Track): number;
  /** Whether `challenger` should take the place of `holder`. */
  beats(challenger: Track, holder: Track): boolean;
}

/** What a subscriber needs from the SFU. */
export interface SubscriberOwner {
  readonly audio: Ranking & { setWaiting(track: Track, subscriber: Subscriber, isWaiting: boolean): void };
  readonly video: Ranking;
  pauseSessionOf(session: SessionState): PauseSession;
}

/** Why a track has no route. Being outside the room's `audioLastN` is no failure, and is not reported. */
type Unplaced = UnroutedStats['reason'] | 'audio-last-n';

/** The receiving side of one leg: a route, on one of its m-lines, for each track that it is to get. */
export class Subscriber implements RoutePolicy {
  /** The legs whose video this leg is sent. Undefined if the room has no `lastN`. */
  lastN: ReadonlySet<LegState> | undefined;
  readonly routes = new Map<Track, Route>();
  /** The route of each slot. It keeps its SSRC and stays open when its track leaves. */
  private readonly slots = new Map<MediaSection, Route>();
  /** The keys of `routes` that are audio. */
  private readonly audioTracks = new Set<Track>();
  /** The tracks that the leg subscribes to and has no route for. */
  private readonly unplaced = new Map<Track, Unplaced>();
  /** The stream that each route last switched to within its current track. */
  private readonly lastLayers = new WeakMap<Route, SourceStream>();

  constructor(
    private readonly room: ModeContext,
    readonly leg: Leg,
    private readonly owner: SubscriberOwner,
  ) {}

  /** False while the leg, or its whole room, is closing. */
  get isPresent(): boolean {
    return this.room.legs.get(this.leg.id) === this.leg;
  }

  get unrouted(): UnroutedStats[] {
    return [...this.unplaced].flatMap(([track, reason]) =>
      reason === 'audio-last-n' ? [] : describeFailure(track, reason),
    );
  }

  routeOf(ssrc: Ssrc, session?: SessionState): Route | undefined {
    return this.all().find((route) => route.ssrc === ssrc && (!session || route.section.session === session));
  }

  limits(_route: Route, track: Track): Limits | undefined {
    if (track.stream.kind === 'audio') return NO_LIMITS;
    return this.isShown(track) ? preferredLimits(this.leg, track.leg) : undefined;
  }

  switched(route: Route, layer: SourceStream): void {
    const { layer: chosen, ssrc, section, track } = route;
    const before = this.lastLayers.get(route);
    this.lastLayers.set(route, layer);
    if (
      !chosen ||
      (!track?.simulcast && !track?.scalable && chosen.temporal === undefined && before !== layer)
    )
      return;
    if (before && before !== layer) this.room.meter.count(SWITCHES);
    this.room.emit(this.leg, { type: 'route.switched', ssrc, mid: section.mid, ...chosen });
  }

  /** Whether the leg should receive the track, and lacks only a place for it. */
  isWaiting(track: Track): boolean {
    const reason = this.unplaced.get(track);
    return reason === 'no-free-section' || reason === 'audio-last-n';
  }

  /**
   * Opens, keeps or removes the route of each of `tracks`, and offers any freed place to the tracks that
   * wait.
   */
  updateRoutes(tracks: readonly Track[]): void {
    const invalid = tracks.filter((track) => {
      const route = this.routes.get(track);
      return route && !this.canCarry(route, track);
    });
    for (const track of invalid) {
      const { section } = this.routes.get(track) as Route;
      // After a hold or an unsubscription the SSRC goes on, so it says no BYE.
      this.removeRoute(track, !isOnHold(section) && subscribes(this.leg, track.leg));
    }
    const surplus =
      this.audioTracks.size > this.audioLastN
        ? this.strongestFirst(this.audioTracks).slice(this.audioLastN)
        : [];
    for (const track of surplus) this.removeRoute(track, false);
    const others = invalid.length > 0 ? this.unplaced.keys() : [];
    for (const track of this.strongestFirst(new Set([...others, ...tracks, ...surplus])))
      this.ensureRoute(track);
  }

  /** Refreshes the audio routes and follows `audioLastN`. It visits only the waiting tracks that may fit. */
  refillAudio(): void {
    this.updateRoutes([...this.audioTracks]);
    const outside = [...this.unplaced.keys()].filter((track) => this.unplaced.get(track) === 'audio-last-n');
    for (const track of this.strongestFirst(outside)) {
      if (this.audioTracks.size >= this.audioLastN) break;
      this.ensureRoute(track);
    }
  }

  /**
   * Gives a waiting track the place of the weakest track that it beats, and returns whether there was one.
   * The route is kept if it can be, so the leg sees one SSRC whose sequence numbers and timestamps run on.
   */
  challenge(track: Track, ranking: Ranking): boolean {
    const { kind } = track.stream;
    const reason = this.unplaced.get(track);
    const beaten = [...this.routes.keys()].filter(
      (holder) => holder.stream.kind === kind && ranking.beats(track, holder),
    );
    for (const holder of this.strongestFirst(beaten).reverse()) {
      const route = this.routes.get(holder) as Route;
      const fits = this.canCarry(route, track);
      if (!fits && reason !== 'audio-last-n') continue;
      this.removeRoute(holder, false, fits);
      this.setUnplaced(holder, reason);
      if (fits) this.play(route, track);
      this.ensureRoute(track);
      this.room.meter.count(REPLACEMENTS, kind);
      return true;
    }
    return false;
  }

  /** Forgets a track that has ended. The strongest track that waits takes over its route. */
  remove(track: Track, bye: boolean): void {
    this.setUnplaced(track, undefined);
    const route = this.routes.get(track);
    if (!route) return;
    const unplaced = this.isPresent ? this.strongestFirst(this.unplaced.keys()) : [];
    const successor = unplaced.find((other) => this.isWaiting(other) && this.canCarry(route, other));
    this.removeRoute(track, bye, successor !== undefined);
    if (successor) this.play(route, successor);
    for (const other of successor ? [successor] : unplaced) this.ensureRoute(other);
  }

  /** Called after the leg's sessions, and so its routes, have closed. */
  close(): void {
    for (const track of this.unplaced.keys()) this.setUnplaced(track, undefined);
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

  private get audioLastN(): number {
    return this.room.description.options.audioLastN ?? Number.POSITIVE_INFINITY;
  }

  /** Whether the leg is to be sent the track now. Video is not if it is paused or outside the last N. */
  private isShown({ stream, leg: source }: Track): boolean {
    return stream.kind === 'audio' || ((this.lastN?.has(source) ?? true) && !isPausedBy(this.leg, source));
  }

  private strongestFirst(tracks: Iterable<Track>): Track[] {
    const strengthOf = (track: Track): number => this.owner[track.stream.kind].strengthOf(track);
    return [...tracks].sort((a, b) => strengthOf(b) - strengthOf(a));
  }

  /**
   * Whether a route can carry a track. Video that is not to be shown gives up its slot. A route that is not a
   * slot is only paused, because closing it sends a BYE, at which some players exit.
   */
  private canCarry({ section, rewriter }: Route, track: Track): boolean {
    const { stream } = track;
    if (!playableOn(sectionsFor(this.leg, stream), stream).includes(section)) return false;
    // A new clock rate needs a new SSRC (RFC 7160 §4.1), unless SDP has fixed the SSRC.
    return section.description.single
      ? this.isShown(track)
      : rewriter.sendStream.clockRate === formatOn(section, stream)?.clockRate;
  }

  private ensureRoute(track: Track): void {
    const route = this.routes.get(track);
    route?.refresh();
    const reason = route || !this.isShown(track) ? undefined : this.open(track);
    if (reason === this.unplaced.get(track)) return;
    this.setUnplaced(track, reason);
    if (reason && reason !== 'audio-last-n')
      this.room.emit(this.leg, { type: 'route.failed', ...describeFailure(track, reason) });
  }

  private setUnplaced(track: Track, reason: Unplaced | undefined): void {
    if (reason) this.unplaced.set(track, reason);
    else this.unplaced.delete(track);
    this.owner.audio.setWaiting(track, this, this.isWaiting(track));
  }

  /** Opens a route for the track. Returns the reason if the leg should receive the track but cannot. */
  private open(track: Track): Unplaced | undefined {
    const { stream } = track;
    const sections = sectionsFor(this.leg, stream);
    if (sections.length === 0) return undefined;
    const playable = playableOn(sections, stream);
    if (playable.length === 0) return 'no-common-codec';
    if (stream.kind === 'audio' && this.audioTracks.size >= this.audioLastN) return 'audio-last-n';
    const section =
      playable.find(({ description }) => !description.single) ??
      formerSection(
        playable.filter((slot) => !this.slots.get(slot)?.track),
        stream,
      ) ??
      freeSlotFor(track, playable, this.leg.sections, (slot) => this.slots.get(slot)?.track?.leg);
    if (!section) return 'no-free-section';
    const route = this.slots.get(section) ?? this.create(section, track);
    if (!route) return 'no-free-ssrc';
    this.play(route, track);
    return undefined;
  }

  private play(route: Route, track: Track): void {
    const { section, ssrc } = route;
    this.routes.set(track, route);
    if (track.stream.kind === 'audio') this.audioTracks.add(track);
    if (section.description.single) section.session.continuity.fill(section.mid, track.name);
    emitRouteStarted(this.room, section, ssrc, track.stream);
    routeStarted(route, track.stream);
    route.play(track);
  }

  private create(section: MediaSection, { stream, name }: Track): Route | undefined {
    const { session, description } = section;
    const format = formatOn(section, stream) as Format;
    const ssrc =
      description.localSource?.ssrc ?? session.localSsrcs.claimAny(`track ${name}`, format.clockRate);
    if (ssrc === undefined) return undefined;
    session.localSsrcs.claim(ssrc);
    const route = new Route(this.room, this.owner.pauseSessionOf(session), section, ssrc, format, this);
    if (description.single) this.slots.set(section, route);
    return route;
  }

  /** Takes a track off its route. The route is closed unless it is a slot's, or is to be reused. */
  private removeRoute(track: Track, bye: boolean, reuse = false): void {
    const route = this.routes.get(track) as Route;
    this.routes.delete(track);
    this.audioTracks.delete(track);
    this.lastLayers.delete(route);
    if (reuse || this.slots.has(route.section)) route.play(undefined);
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
