import type { LeaveReason } from '../../leg/context.ts';
import type { Leg } from '../../leg/leg.ts';
import type { Member } from '../../leg/members.ts';
import { COLLISIONS } from '../../leg/metrics.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { emitEcnChanged, emitStreamEnded, emitStreamStarted } from '../announce.ts';
import { receiveFeedback } from '../forwarding/feedback.ts';
import { Loops } from '../forwarding/loops.ts';
import type { Track } from '../forwarding/track.ts';
import { type TrackListener, Tracks } from '../forwarding/tracks.ts';
import type { Mode, ModeContext, StreamUse } from '../mode.ts';
import type { PauseGate } from '../pause/gate.ts';
import { PauseSession } from '../pause/pause-session.ts';
import { Speakers } from '../speakers.ts';
import type { RouteStats, UnroutedStats } from '../stats.ts';
import { isMuted, subscribes } from '../subscription.ts';
import { Viewer } from './viewer.ts';

/** The selective forwarding middlebox (RFC 7667 §3.7): each leg gets Weir's own SSRCs, and RTCP ends here. */
export class Sfu implements Mode, TrackListener {
  readonly forwardsRtcp = false;
  private readonly tracks: Tracks;
  readonly speakers: Speakers;
  private readonly loops: Loops;
  private readonly viewers = new Map<Leg, Viewer>();
  private readonly audiences = new WeakMap<RtpSession, PauseSession>();

  constructor(private readonly room: ModeContext) {
    this.tracks = new Tracks(room, this);
    this.speakers = new Speakers(room, () => this.restage());
    this.loops = new Loops(room);
  }

  legChanged(leg: Leg): void {
    const viewer = this.viewers.get(leg) ?? new Viewer(this.room, leg, (session) => this.audienceOf(session));
    this.viewers.set(leg, viewer);
    this.speakers.voiceOf(leg);
    viewer.prune();
    viewer.stage = this.stageFor(leg, this.performers());
    viewer.arrange([...this.tracks]);
    for (const track of this.tracks) if (track.leg === leg) this.trackChanged(track);
  }

  sessionReady({ leg }: RtpSession): void {
    this.viewers.get(leg)?.arrange([...this.tracks]);
  }

  sessionClosing(session: RtpSession): void {
    const { leg } = session;
    this.viewers.get(leg)?.closeRoutes(({ section }) => section.session === session, true);
    if (this.isPresent(leg) || [...leg.sessions.values()].at(-1) !== session) return;
    this.viewers.delete(leg);
    this.speakers.remove(leg);
  }

  isLoopedRtp(session: RtpSession, packet: RtpPacket): boolean {
    return this.loops.isLoopedRtp(session, packet);
  }

  isLoopedRtcp(session: RtpSession, ssrc: Ssrc, cname: string): boolean {
    return this.loops.isLoopedRtcp(session, ssrc, cname);
  }

  /** An endpoint keeps the SSRC that it chose. Weir moves aside unless SDP binds it, with no BYE to be misread. */
  memberJoined({ session, ssrc }: Member): void {
    this.audienceOf(session).memberJoined();
    if (!session.sendStreams.has(ssrc)) return;
    this.room.meter.count(COLLISIONS);
    this.room.emit(session.leg, { type: 'ssrc.collision', ssrc });
    const viewer = this.viewers.get(session.leg);
    const route = viewer?.routeOf(ssrc, session);
    if (!route || route.section.description.localSource) return;
    viewer?.closeRoutes((other) => other === route, false);
    viewer?.arrange([...this.tracks]);
  }

  memberLeft(member: Member, reason: LeaveReason): void {
    this.audienceOf(member.session).memberLeft(member, reason);
  }

  streamStarted(stream: ReceiveStream): void {
    emitStreamStarted(this.room, stream);
    this.tracks.add(stream, this.audienceOf(stream.session));
  }

  /** A source that merely fell silent causes no BYE: it may return, and some players stop at the first. */
  streamEnded(stream: ReceiveStream, reason: LeaveReason): void {
    this.tracks.remove(stream, reason !== 'timeout' && reason !== 'replaced');
    emitStreamEnded(this.room, stream, reason);
  }

  trackChanged(track: Track): void {
    const { stream, leg } = track;
    if (stream.kind === 'video') this.restage();
    else
      for (const layer of track.present)
        layer.voice = isMuted(stream) ? undefined : this.speakers.voiceOf(leg);
    for (const viewer of this.present()) viewer.arrange([track]);
  }

  trackEnded(track: Track, bye: boolean): void {
    for (const viewer of this.viewers.values()) viewer.remove(track, bye);
    if (track.stream.kind === 'video') this.restage();
  }

  rtcpReceived(session: RtpSession, packets: readonly RtcpPacket[]): void {
    this.audienceOf(session).recount();
    receiveFeedback(this.audienceOf(session), packets, {
      routeOf: (ssrc) => this.viewers.get(session.leg)?.routeOf(ssrc, session),
      consensusOf: (stream) => this.tracks.layerOf(stream)?.demand.consensus,
    });
  }

  ecnChanged(session: RtpSession): void {
    emitEcnChanged(this.room, session);
  }

  gateOf(leg: Leg, ssrc: Ssrc): PauseGate | undefined {
    return this.viewers.get(leg)?.routeOf(ssrc)?.gate;
  }

  demandFor(stream: ReceiveStream): StreamUse {
    const layer = this.tracks.layerOf(stream.isRepair ? (stream.findOriginal() ?? stream) : stream);
    const routes = [...this.viewers.values()].flatMap((viewer) => [...viewer.routes.values()]);
    return {
      state: layer?.demand.consensus.state ?? 'discarding',
      receivers: routes.filter((route) => layer && route.votes.includes(layer)).length,
      playout: layer?.transcoder.playout?.stats(),
    };
  }

  routeStats(leg: Leg): RouteStats[] {
    return [...(this.viewers.get(leg)?.routes.values() ?? [])].map((route) => route.stats());
  }

  unroutedStats(leg: Leg): UnroutedStats[] {
    return this.viewers.get(leg)?.unrouted ?? [];
  }

  close(): void {
    this.speakers.close();
  }

  private audienceOf(session: RtpSession): PauseSession {
    const pauseSession = this.audiences.get(session) ?? new PauseSession(session);
    this.audiences.set(session, pauseSession);
    return pauseSession;
  }

  private isPresent(leg: Leg): boolean {
    return this.room.legs.get(leg.id) === leg;
  }

  private present(): Viewer[] {
    return [...this.viewers.values()].filter(({ leg }) => this.isPresent(leg));
  }

  private videoTracks(): Track[] {
    return [...this.tracks].filter(({ stream }) => stream.kind === 'video');
  }

  /** The legs with video to show, the latest speaker first. */
  private performers(): Leg[] {
    const showing = new Set(this.videoTracks().flatMap(({ stream, leg }) => (isMuted(stream) ? [] : leg)));
    return this.speakers.recent.filter((leg) => showing.has(leg));
  }

  private stageFor(leg: Leg, performers: readonly Leg[]): Set<Leg> | undefined {
    const { lastN } = this.room.description.options;
    if (lastN === undefined) return undefined;
    return new Set(performers.filter((source) => subscribes(leg, source)).slice(0, lastN));
  }

  /** Brings each leg's last N up to date. */
  private restage(): void {
    if (this.room.description.options.lastN === undefined) return;
    const performers = this.performers();
    const tracks = this.videoTracks();
    for (const viewer of this.present()) {
      const before = viewer.stage;
      const after = this.stageFor(viewer.leg, performers);
      viewer.stage = after;
      viewer.arrange(tracks.filter(({ leg }) => before?.has(leg) !== after?.has(leg)));
    }
  }
}
