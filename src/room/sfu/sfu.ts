import type { LegDescription } from '../../leg/description.ts';
import type { Leg } from '../../leg/leg.ts';
import { COLLISIONS } from '../../leg/metrics.ts';
import type { Member, ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { LeaveReason, LegState, SessionState } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { emitEcnChanged, emitStreamEnded, emitStreamStarted } from '../announce.ts';
import { receiveFeedback } from '../forwarding/feedback.ts';
import { LoopDetector } from '../forwarding/loops.ts';
import type { Track } from '../forwarding/track.ts';
import { type TrackListener, Tracks } from '../forwarding/tracks.ts';
import type { Mode, ModeContext, StreamUse } from '../mode.ts';
import type { PauseGate } from '../pause/gate.ts';
import { PauseSession } from '../pause/pause-session.ts';
import { Speakers } from '../speakers.ts';
import type { RouteStats, UnroutedStats } from '../stats.ts';
import { AudioSelector } from './audio-selector.ts';
import { Subscriber, type SubscriberOwner } from './subscriber.ts';
import { VideoSelector } from './video-selector.ts';

/** The selective forwarding middlebox (RFC 7667 §3.7): each leg gets Weir's own SSRCs, and RTCP ends here. */
export class Sfu implements Mode, SubscriberOwner, TrackListener {
  readonly forwardsRtcp = false;
  private readonly tracks: Tracks;
  readonly speakers: Speakers;
  readonly audio: AudioSelector;
  readonly video: VideoSelector;
  private readonly loops: LoopDetector;
  private readonly subscribers = new Map<LegState, Subscriber>();
  private readonly pauseSessions = new WeakMap<SessionState, PauseSession>();
  /** Each leg's description when it last changed. */
  private readonly descriptions = new WeakMap<Leg, LegDescription>();

  constructor(private readonly room: ModeContext) {
    this.tracks = new Tracks(room, this);
    this.speakers = new Speakers(room, () => this.video.reselect());
    this.audio = new AudioSelector(room);
    this.video = new VideoSelector(room, this.speakers, () => this.present());
    this.loops = new LoopDetector(room);
  }

  legChanged(leg: Leg): void {
    for (const session of leg.sessions.values()) {
      if (!this.pauseSessions.has(session)) this.pauseSessions.set(session, new PauseSession(session));
    }
    const subscriber = this.subscribers.get(leg) ?? new Subscriber(this.room, leg, this);
    this.subscribers.set(leg, subscriber);
    this.speakers.voiceOf(leg);
    subscriber.prune();
    subscriber.lastN = this.video.lastNFor(leg);
    // In a large room every viewer changes its preferred layers whenever a new speaker comes on screen, and a
    // change to the room comes here once for each leg. Visiting every other leg for each would stall the worker.
    const change = changeFrom(this.descriptions.get(leg), leg.description);
    this.descriptions.set(leg, leg.description);
    const tracks = [...this.tracks].filter(({ stream }) => change === 'any' || stream.kind === 'video');
    if (change === 'none') subscriber.refillAudio();
    subscriber.updateRoutes(tracks);
    this.video.reselect([subscriber]);
    // An overloaded worker sheds a leg's video with no change to its description.
    if (change !== 'layers') for (const track of tracks) if (track.leg === leg) this.trackChanged(track);
  }

  sessionReady({ leg }: RtpSession): void {
    const subscriber = this.subscribers.get(leg);
    if (!subscriber) return;
    subscriber.updateRoutes([...this.tracks]);
    this.video.reselect([subscriber]);
  }

  sessionClosing(session: RtpSession): void {
    const { leg } = session;
    this.subscribers.get(leg)?.closeRoutes(({ section }) => section.session === session, true);
  }

  legClosed(leg: Leg): void {
    this.subscribers.get(leg)?.close();
    this.subscribers.delete(leg);
    this.speakers.remove(leg);
  }

  isLoopedRtp(session: RtpSession, packet: RtpPacket): boolean {
    return this.loops.isLoopedRtp(session, packet);
  }

  isLoopedRtcp(session: RtpSession, ssrc: Ssrc, cname: string): boolean {
    return this.loops.isLoopedRtcp(session, ssrc, cname);
  }

  /**
   * Resolves an SSRC collision with one of Weir's streams. Weir takes a new SSRC unless SDP has announced the
   * old one. It sends no BYE, which the endpoint would read as being about its own stream.
   */
  memberJoined(session: RtpSession, { ssrc }: Member): void {
    this.pauseSessionOf(session).memberJoined();
    if (!session.sendStreams.has(ssrc)) return;
    this.room.meter.count(COLLISIONS);
    this.room.emit(session.leg, { type: 'ssrc.collision', ssrc });
    const subscriber = this.subscribers.get(session.leg);
    const route = subscriber?.routeOf(ssrc, session);
    if (!route || route.section.description.localSource) return;
    subscriber?.closeRoutes((other) => other === route, false);
    subscriber?.updateRoutes([...this.tracks]);
  }

  memberLeft(_session: RtpSession, member: Member, reason: LeaveReason): void {
    this.pauseSessionOf(member.session).memberLeft(member, reason);
  }

  streamStarted(_session: RtpSession, stream: ReceiveStream): void {
    emitStreamStarted(this.room, stream);
    this.tracks.add(stream, this.pauseSessionOf(stream.session));
  }

  /**
   * Ends the stream's routes. After a timeout or a hold they send no BYE, because the source may return and
   * some players exit at the first BYE.
   */
  streamEnded(_session: RtpSession, stream: ReceiveStream, reason: LeaveReason): void {
    this.tracks.remove(stream, !['timeout', 'replaced', 'moved'].includes(reason) && !stream.mayReturn);
    emitStreamEnded(this.room, stream, reason);
  }

  trackChanged(track: Track): void {
    const isVideo = track.stream.kind === 'video';
    if (isVideo) this.video.add(track);
    else this.audio.update(track, this.speakers.voiceOf(track.leg));
    for (const subscriber of this.present()) subscriber.updateRoutes([track]);
    if (isVideo) this.video.reselect();
  }

  trackEnded(track: Track, bye: boolean): void {
    this.audio.remove(track);
    this.video.remove(track);
    for (const subscriber of this.subscribers.values()) subscriber.remove(track, bye);
    if (track.stream.kind === 'video') this.video.reselect();
  }

  rtcpReceived(session: RtpSession, packets: readonly RtcpPacket[]): void {
    this.pauseSessionOf(session).recount();
    receiveFeedback(this.pauseSessionOf(session), packets, {
      routeOf: (ssrc) => this.subscribers.get(session.leg)?.routeOf(ssrc, session),
      consensusOf: (stream) => this.tracks.consensusOf(stream),
    });
  }

  ecnChanged(session: RtpSession): void {
    emitEcnChanged(this.room, session);
  }

  gateOf(leg: Leg, ssrc: Ssrc): PauseGate | undefined {
    return this.subscribers.get(leg)?.routeOf(ssrc)?.gate;
  }

  streamUse(stream: ReceiveStream): StreamUse {
    const layer = this.tracks.sourceOf(stream.isRepair ? (stream.findOriginal() ?? stream) : stream);
    const track = layer && [...this.tracks].find((each) => each.present.includes(layer));
    const routes = track
      ? [...this.subscribers.values()].flatMap(({ routes }) => routes.get(track) ?? [])
      : [];
    return {
      state: layer?.pause.consensus.state ?? 'discarding',
      receivers: routes.filter((route) => layer && route.votes.includes(layer)).length,
      playout: layer?.transcoder.playout?.stats(),
    };
  }

  bestStreamsOf(stream: ReceiveStream): ReceiveStream[] | undefined {
    return this.tracks.bestStreamsOf(stream);
  }

  routeStats(leg: Leg): RouteStats[] {
    return [...(this.subscribers.get(leg)?.routes.values() ?? [])].map((route) => route.stats());
  }

  unroutedStats(leg: Leg): UnroutedStats[] {
    return this.subscribers.get(leg)?.unrouted ?? [];
  }

  close(): void {
    this.speakers.close();
  }

  pauseSessionOf(session: SessionState): PauseSession {
    return this.pauseSessions.get(session) as PauseSession;
  }

  private present(): Subscriber[] {
    return [...this.subscribers.values()].filter(({ isPresent }) => isPresent);
  }
}

function changeFrom(before: LegDescription | undefined, after: LegDescription): 'none' | 'layers' | 'any' {
  const parts = ({ options: { preferredLayer, ...options }, ...rest }: LegDescription): string[] =>
    [preferredLayer ?? {}, [options, rest]].map((part) => JSON.stringify(part));
  if (!before) return 'any';
  if (before === after) return 'none';
  const [old, now] = [parts(before), parts(after)];
  return old[0] !== now[0] && old[1] === now[1] ? 'layers' : 'any';
}
