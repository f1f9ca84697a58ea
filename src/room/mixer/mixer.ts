import { Refusal } from '../../base/refusal.ts';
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
import type { MixListener, Mode, ModeContext, StreamUse } from '../mode.ts';
import type { PauseGate } from '../pause/gate.ts';
import { PauseSession } from '../pause/pause-session.ts';
import { Speakers } from '../speakers.ts';
import type { RouteStats, UnroutedStats } from '../stats.ts';
import { AudioMix } from './audio/audio-mix.ts';
import { MixInput } from './audio/mix-input.ts';
import { Contributor } from './contributor.ts';
import type { VideoOutputContext } from './video/video-output.ts';
import { VideoSwitch } from './video/video-switch.ts';

/**
 * The mixer (RFC 7667 §3.6): it mixes audio and switches video under SSRCs of its own, and RTCP ends here.
 */
export class Mixer implements Mode, VideoOutputContext {
  readonly forwardsRtcp = false;
  private readonly audio: AudioMix;
  private readonly video: VideoSwitch;
  private readonly speakers: Speakers;
  private readonly loops: LoopDetector;
  private readonly pauseSessions = new WeakMap<SessionState, PauseSession>();
  private readonly contributors = new Map<ReceiveStream, Contributor>();

  constructor(private readonly room: ModeContext) {
    this.speakers = new Speakers(room, () => this.video.rechoose());
    this.audio = new AudioMix(room, (session) => this.pauseSessionOf(session));
    this.video = new VideoSwitch(room, this, this.speakers);
    this.loops = new LoopDetector(room);
  }

  pauseSessionOf(session: SessionState): PauseSession {
    return this.pauseSessions.get(session) as PauseSession;
  }

  contributorOf(stream: ReceiveStream): Contributor {
    return this.contributors.get(stream) as Contributor;
  }

  legChanged(leg: Leg): void {
    for (const session of leg.sessions.values()) {
      if (!this.pauseSessions.has(session)) this.pauseSessions.set(session, new PauseSession(session));
    }
    this.speakers.voiceOf(leg);
    this.audio.legChanged(leg);
    this.video.legChanged(leg);
  }

  sessionReady({ leg }: RtpSession): void {
    if (this.video.outputs.has(leg)) this.reroute(leg);
  }

  sessionClosing(session: RtpSession): void {
    const { leg } = session;
    const output = this.video.outputs.get(leg);
    if (this.audio.outputs.get(leg)?.section.session === session) this.audio.removeOutput(leg, true);
    output?.leave(session);
  }

  legClosed(leg: Leg): void {
    this.video.outputs.delete(leg);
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
    const { leg } = session;
    const section = session.sendStreams.get(ssrc)?.section;
    this.pauseSessionOf(session).memberJoined();
    if (!section) return;
    this.room.meter.count(COLLISIONS);
    this.room.emit(leg, { type: 'ssrc.collision', ssrc });
    if (section.description.localSource) return;
    if (section.kind === 'audio') this.audio.removeOutput(leg, false);
    else this.video.outputs.get(leg)?.closeRoute(false);
    this.reroute(leg);
  }

  memberLeft(_session: RtpSession, member: Member, reason: LeaveReason): void {
    this.pauseSessionOf(member.session).memberLeft(member, reason);
  }

  streamStarted(session: RtpSession, stream: ReceiveStream): void {
    const pauseSession = this.pauseSessionOf(session);
    const collides = [...this.contributors.keys()].some(({ ssrc }) => ssrc === stream.ssrc);
    const contributor = new Contributor(stream, collides);
    this.contributors.set(stream, contributor);
    emitStreamStarted(this.room, stream);
    if (stream.kind === 'video') this.video.tracks.add(stream, pauseSession);
    else
      this.audio.add(
        new MixInput(
          this.room,
          pauseSession,
          stream,
          contributor,
          this.speakers.voiceOf(session.leg),
          this.loops,
        ),
      );
  }

  streamEnded(_session: RtpSession, stream: ReceiveStream, reason: LeaveReason): void {
    if (stream.kind === 'video') this.video.tracks.remove(stream, false);
    else this.audio.remove(stream);
    this.contributors.delete(stream);
    emitStreamEnded(this.room, stream, reason);
  }

  rtcpReceived(session: RtpSession, packets: readonly RtcpPacket[]): void {
    const route = this.video.outputs.get(session.leg)?.route;
    this.pauseSessionOf(session).recount();
    this.audio.outputs.get(session.leg)?.receiveRtcp(packets);
    receiveFeedback(this.pauseSessionOf(session), packets, {
      routeOf: (ssrc) => (route?.ssrc === ssrc && route.section.session === session ? route : undefined),
      consensusOf: (stream) =>
        this.audio.inputOf(stream)?.pause.consensus ?? this.video.tracks.consensusOf(stream),
    });
  }

  ecnChanged(session: RtpSession): void {
    emitEcnChanged(this.room, session);
  }

  sendDtmf(leg: Leg, digits: string, duration: number): void {
    const output = this.audio.outputs.get(leg);
    if (!output) throw new Refusal('conflict', `leg "${leg.id}" is not being sent audio`);
    output.sendDtmf(digits, duration);
  }

  gateOf(leg: Leg, ssrc: Ssrc): PauseGate | undefined {
    const routes = [this.audio.outputs.get(leg), this.video.outputs.get(leg)?.route];
    return routes.find((route) => route?.ssrc === ssrc)?.gate;
  }

  streamUse(stream: ReceiveStream): StreamUse {
    return stream.kind === 'audio' ? this.audio.useOf(stream) : this.video.useOf(stream);
  }

  bestStreamsOf(stream: ReceiveStream): ReceiveStream[] | undefined {
    return this.video.tracks.bestStreamsOf(stream);
  }

  tapMix(listener: MixListener): () => void {
    return this.audio.tap(listener);
  }

  routeStats(leg: Leg): RouteStats[] {
    const routes = [this.audio.stats(leg), this.video.outputs.get(leg)?.route?.stats()];
    return routes.filter((route) => route !== undefined);
  }

  unroutedStats(leg: Leg): UnroutedStats[] {
    return this.video.outputs.get(leg)?.unrouted ?? [];
  }

  close(): void {
    this.audio.close();
    this.speakers.close();
  }

  private reroute({ id }: LegState): void {
    const leg = this.room.legs.get(id);
    if (leg) this.legChanged(leg);
  }
}
