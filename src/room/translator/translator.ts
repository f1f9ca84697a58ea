import type { DtmfStyle } from '../../audio/dtmf.ts';
import { Refusal } from '../../base/refusal.ts';
import type { Leg } from '../../leg/leg.ts';
import { COLLISIONS } from '../../leg/metrics.ts';
import type { Member, ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { LeaveReason, SessionState } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { emitEcnChanged, emitStreamEnded, emitStreamStarted } from '../announce.ts';
import type { Mode, ModeContext, StreamUse } from '../mode.ts';
import type { PauseGate } from '../pause/gate.ts';
import type { RouteStats, UnroutedStats } from '../stats.ts';
import { DIGITS } from '../transcoding/metrics.ts';
import { LoopDetector } from './loops.ts';
import { Router } from './router.ts';
import { FeedbackRelay } from './rtcp/feedback-relay.ts';
import { ReportRelay } from './rtcp/report-relay.ts';
import { type Alias, SsrcMap } from './ssrc-map.ts';
import type { SsrcNames } from './ssrc-names.ts';

/** The RTP translator (RFC 7667 §3.2.1). It keeps each SSRC where it can, and passes RTCP from end to end. */
export class Translator implements Mode {
  readonly forwardsRtcp = true;
  private readonly ssrcMaps = new Map<SessionState, SsrcMap>();
  private readonly router: Router;
  private readonly loops: LoopDetector;
  private readonly reports: ReportRelay;
  private readonly feedback: FeedbackRelay;

  constructor(private readonly room: ModeContext) {
    this.router = new Router(room, this.ssrcMaps);
    this.loops = new LoopDetector(room, this.ssrcMaps, this.router.fanOuts);
    this.reports = new ReportRelay(room, this.ssrcMaps);
    this.feedback = new FeedbackRelay(this.ssrcMaps, this.router.fanOuts);
  }

  legChanged(leg: Leg): void {
    for (const session of leg.sessions.values()) {
      if (!this.ssrcMaps.has(session)) this.ssrcMaps.set(session, new SsrcMap(this.room, session));
    }
    this.router.legChanged(leg);
  }

  sessionReady(session: RtpSession): void {
    const leg = this.room.legs.get(session.leg.id);
    if (leg && this.ssrcMaps.has(session)) this.router.legChanged(leg);
  }

  sessionClosing(session: RtpSession): void {
    const ssrcMap = this.ssrcMap(session);
    this.router.sessionClosing(session);
    ssrcMap.close();
    this.ssrcMaps.delete(session);
  }

  isLoopedRtp(session: RtpSession, packet: RtpPacket): boolean {
    return this.loops.isLoopedRtp(session, packet);
  }

  isLoopedRtcp(session: RtpSession, ssrc: Ssrc, cname: string): boolean {
    return this.loops.isLoopedRtcp(session, ssrc, cname);
  }

  /**
   * An endpoint keeps the SSRC that it chose. Another leg's member that it knew by that number gets a new
   * one.
   */
  memberJoined(_session: RtpSession, member: Member): void {
    const ssrcMap = this.ssrcMap(member.session);
    ssrcMap.rename(member.ssrc);
    ssrcMap.pauseSession.memberJoined();
  }

  /**
   * Tells the other legs that a member has left. After a timeout no BYE is sent, because the source may
   * return and some players exit at the first BYE.
   */
  memberLeft(_session: RtpSession, member: Member, reason: LeaveReason, text?: Buffer): void {
    for (const ssrcMap of this.ssrcMaps.values()) {
      const alias = ssrcMap.find(member);
      if (!alias) continue;
      if (!['timeout', 'replaced', 'moved'].includes(reason) && concerns(alias)) ssrcMap.sayBye(alias, text);
      ssrcMap.forget(alias);
    }
    this.ssrcMap(member.session).pauseSession.memberLeft(member, reason);
    this.room.cascade.memberLeft(member, reason, text);
  }

  streamStarted(session: RtpSession, stream: ReceiveStream): void {
    emitStreamStarted(this.room, stream);
    if (!session.description.subsession && this.collides(stream)) {
      this.room.meter.count(COLLISIONS);
      this.room.emit(stream.leg, { type: 'ssrc.collision', ssrc: stream.ssrc });
    }
    this.router.addStream(stream);
  }

  streamEnded(_session: RtpSession, stream: ReceiveStream, reason: LeaveReason): void {
    this.router.removeStream(stream);
    emitStreamEnded(this.room, stream, reason);
  }

  rtcpReceived(session: RtpSession, packets: readonly RtcpPacket[], arrival: number): void {
    this.ssrcMap(session).pauseSession.recount();
    this.feedback.relay(this.ssrcMap(session), packets);
    this.reports.relay(this.ssrcMap(session), packets, arrival);
    this.room.cascade.shareSenderRtcp(session, packets);
    if (this.reports.isSmallRoom) this.room.cascade.announce(session.leg);
  }

  ecnChanged(session: RtpSession): void {
    emitEcnChanged(this.room, session);
  }

  /** The digits go into the audio stream that the leg was sent last, as a phone follows one SSRC. */
  sendDtmf(leg: Leg, digits: string, duration: number, style?: DtmfStyle): void {
    const audio = this.router.routesTo(leg).filter(({ section }) => section.description.kind === 'audio');
    const [route] = audio.sort((a, b) => b.fanOut.stream.lastRtpAt - a.fanOut.stream.lastRtpAt);
    if (!route) throw new Refusal('conflict', `leg "${leg.id}" is not being sent audio`);
    route.sendDtmf(digits, duration, style);
    this.room.meter.series(DIGITS, 'out').value += digits.length;
  }

  gateOf(leg: Leg, ssrc: Ssrc): PauseGate | undefined {
    return this.router.routesTo(leg).find((route) => route.ssrc === ssrc)?.gate;
  }

  streamUse(stream: ReceiveStream): StreamUse {
    const fanOut = this.router.fanOuts.get(stream.isRepair ? (stream.findOriginal() ?? stream) : stream);
    return {
      state: fanOut?.pause.consensus.state ?? 'discarding',
      receivers: fanOut?.routes.filter(({ pause }) => pause.wanted).length ?? 0,
      playout: fanOut?.transcoder.playout?.stats(),
    };
  }

  routeStats(leg: Leg): RouteStats[] {
    return this.router.routesTo(leg).flatMap((route) => route.stats());
  }

  unroutedStats(leg: Leg): UnroutedStats[] {
    return this.router.unrouted(leg);
  }

  namesIn(session: SessionState): SsrcNames | undefined {
    return this.ssrcMaps.get(session)?.names;
  }

  close(): void {
    this.router.close();
  }

  private ssrcMap(session: SessionState): SsrcMap {
    return this.ssrcMaps.get(session) as SsrcMap;
  }

  private collides({ session, ssrc }: ReceiveStream): boolean {
    return [...this.ssrcMaps.keys()].some((other) => other.leg !== session.leg && other.hasMember(ssrc));
  }
}

/**
 * Whether a session is sent a member's BYE. ffplay exits on any BYE, so a leg that only receives is not told
 * when another such leg leaves.
 */
function concerns({ member, ssrcMap }: Alias): boolean {
  return member.hasSent || !ssrcMap.session.streams().next().done;
}
