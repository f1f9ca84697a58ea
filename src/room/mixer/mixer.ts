import { Refusal } from '../../base/refusal.ts';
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
import type { Mode, ModeContext, StreamUse } from '../mode.ts';
import type { PauseGate } from '../pause/gate.ts';
import { PauseSession } from '../pause/pause-session.ts';
import { Speakers } from '../speakers.ts';
import type { RouteStats, UnroutedStats } from '../stats.ts';
import { AudioMix } from './audio-mix.ts';
import { Contributor } from './contributor.ts';
import type { Studio } from './screen.ts';
import { Source } from './source.ts';
import { VideoSwitch } from './video-switch.ts';

/** The mixer (RFC 7667 §3.6): it mixes audio and switches video under SSRCs of its own, and RTCP ends here. */
export class Mixer implements Mode, Studio {
  readonly forwardsRtcp = false;
  private readonly audio: AudioMix;
  private readonly video: VideoSwitch;
  private readonly speakers: Speakers;
  private readonly loops: Loops;
  private readonly audiences = new WeakMap<RtpSession, PauseSession>();
  private readonly contributors = new Map<ReceiveStream, Contributor>();

  constructor(private readonly room: ModeContext) {
    this.speakers = new Speakers(room, () => this.video.rechoose());
    this.audio = new AudioMix(room, (session) => this.audienceOf(session));
    this.video = new VideoSwitch(room, this, this.speakers);
    this.loops = new Loops(room);
  }

  audienceOf(session: RtpSession): PauseSession {
    const pauseSession = this.audiences.get(session) ?? new PauseSession(session);
    this.audiences.set(session, pauseSession);
    return pauseSession;
  }

  contributorOf(stream: ReceiveStream): Contributor {
    return this.contributors.get(stream) as Contributor;
  }

  legChanged(leg: Leg): void {
    this.speakers.voiceOf(leg);
    this.audio.legChanged(leg);
    this.video.legChanged(leg);
  }

  sessionReady({ leg }: RtpSession): void {
    if (this.video.screens.has(leg)) this.legChanged(leg);
  }

  sessionClosing(session: RtpSession): void {
    const { leg } = session;
    const screen = this.video.screens.get(leg);
    if (this.audio.listeners.get(leg)?.section.session === session) this.audio.removeListener(leg, true);
    screen?.leave(session);
    if (this.room.legs.get(leg.id) === leg || [...leg.sessions.values()].at(-1) !== session) return;
    this.video.screens.delete(leg);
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
    const { leg } = session;
    const section = session.sendStreams.get(ssrc)?.section;
    this.audienceOf(session).memberJoined();
    if (!section) return;
    this.room.meter.count(COLLISIONS);
    this.room.emit(leg, { type: 'ssrc.collision', ssrc });
    if (section.description.localSource) return;
    if (section.kind === 'audio') this.audio.removeListener(leg, false);
    else this.video.screens.get(leg)?.closeRoute(false);
    this.legChanged(leg);
  }

  memberLeft(member: Member, reason: LeaveReason): void {
    this.audienceOf(member.session).memberLeft(member, reason);
  }

  streamStarted(stream: ReceiveStream): void {
    const { session } = stream;
    const pauseSession = this.audienceOf(session);
    const collides = [...this.contributors.keys()].some(({ ssrc }) => ssrc === stream.ssrc);
    const contributor = new Contributor(stream, collides);
    this.contributors.set(stream, contributor);
    emitStreamStarted(this.room, stream);
    if (stream.kind === 'video') this.video.tracks.add(stream, pauseSession);
    else
      this.audio.add(
        new Source(
          this.room,
          pauseSession,
          stream,
          contributor,
          this.speakers.voiceOf(session.leg),
          this.loops,
        ),
      );
  }

  streamEnded(stream: ReceiveStream, reason: LeaveReason): void {
    if (stream.kind === 'video') this.video.tracks.remove(stream, false);
    else this.audio.remove(stream);
    this.contributors.delete(stream);
    emitStreamEnded(this.room, stream, reason);
  }

  rtcpReceived(session: RtpSession, packets: readonly RtcpPacket[]): void {
    const route = this.video.screens.get(session.leg)?.route;
    this.audienceOf(session).recount();
    this.audio.listeners.get(session.leg)?.receiveRtcp(packets);
    receiveFeedback(this.audienceOf(session), packets, {
      routeOf: (ssrc) => (route?.ssrc === ssrc && route.section.session === session ? route : undefined),
      consensusOf: (stream) =>
        (this.audio.sourceOf(stream) ?? this.video.tracks.layerOf(stream))?.demand.consensus,
    });
  }

  ecnChanged(session: RtpSession): void {
    emitEcnChanged(this.room, session);
  }

  sendDtmf(leg: Leg, digits: string, duration: number): void {
    const listener = this.audio.listeners.get(leg);
    if (!listener) throw new Refusal('conflict', `leg "${leg.id}" is not being sent audio`);
    listener.sendDtmf(digits, duration);
  }

  gateOf(leg: Leg, ssrc: Ssrc): PauseGate | undefined {
    const routes = [this.audio.listeners.get(leg), this.video.screens.get(leg)?.route];
    return routes.find((route) => route?.ssrc === ssrc)?.gate;
  }

  demandFor(stream: ReceiveStream): StreamUse {
    return stream.kind === 'audio' ? this.audio.useOf(stream) : this.video.useOf(stream);
  }

  routeStats(leg: Leg): RouteStats[] {
    const routes = [this.audio.stats(leg), this.video.screens.get(leg)?.route?.stats()];
    return routes.filter((route) => route !== undefined);
  }

  unroutedStats(leg: Leg): UnroutedStats[] {
    return this.video.screens.get(leg)?.unrouted ?? [];
  }

  close(): void {
    this.audio.close();
    this.speakers.close();
  }
}
