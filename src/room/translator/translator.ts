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
import { FeedbackRelay } from './feedback-relay.ts';
import { LoopDetector } from './loops.ts';
import { ReportRelay } from './report-relay.ts';
import { Router } from './router.ts';
import { type Alias, View } from './view.ts';

/** The RTP translator (RFC 7667 §3.2.1): SSRCs are kept where they can be, and RTCP goes end to end. */
export class Translator implements Mode {
  readonly forwardsRtcp = true;
  private readonly views = new Map<SessionState, View>();
  private readonly router: Router;
  private readonly loops: LoopDetector;
  private readonly reports: ReportRelay;
  private readonly feedback: FeedbackRelay;

  constructor(private readonly room: ModeContext) {
    this.router = new Router(room, this.views);
    this.loops = new LoopDetector(room, this.views, this.router.feeds);
    this.reports = new ReportRelay(room, this.views);
    this.feedback = new FeedbackRelay(this.views, this.router.feeds);
  }

  legChanged(leg: Leg): void {
    for (const session of leg.sessions.values()) {
      if (!this.views.has(session)) this.views.set(session, new View(this.room, session));
    }
    this.router.legChanged(leg);
  }

  sessionReady(session: RtpSession): void {
    const leg = this.room.legs.get(session.leg.id);
    if (leg && this.views.has(session)) this.router.legChanged(leg);
  }

  sessionClosing(session: RtpSession): void {
    const view = this.view(session);
    this.router.sessionClosing(session);
    for (const alias of view.aliases) {
      view.sayBye(alias);
      view.forget(alias);
    }
    this.views.delete(session);
  }

  isLoopedRtp(session: RtpSession, packet: RtpPacket): boolean {
    return this.loops.isLoopedRtp(session, packet);
  }

  isLoopedRtcp(session: RtpSession, ssrc: Ssrc, cname: string): boolean {
    return this.loops.isLoopedRtcp(session, ssrc, cname);
  }

  /** An endpoint keeps the SSRC that it chose; whoever it saw under that number moves aside. */
  memberJoined(_session: RtpSession, member: Member): void {
    const view = this.view(member.session);
    const displaced = view.lookUp(member.ssrc);
    if (displaced) view.rename(displaced);
    view.pauseSession.memberJoined();
  }

  /** A source that merely fell silent gets no BYE: it may return, and some players stop at the first. */
  memberLeft(_session: RtpSession, member: Member, reason: LeaveReason, text?: Buffer): void {
    for (const view of this.views.values()) {
      const alias = view.find(member);
      if (!alias) continue;
      if (reason !== 'timeout' && reason !== 'replaced' && concerns(alias)) view.sayBye(alias, text);
      view.forget(alias);
    }
    this.view(member.session).pauseSession.memberLeft(member, reason);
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
    this.view(session).pauseSession.recount();
    this.feedback.relay(this.view(session), packets);
    this.reports.relay(this.view(session), packets, arrival);
  }

  ecnChanged(session: RtpSession): void {
    emitEcnChanged(this.room, session);
  }

  gateOf(leg: Leg, ssrc: Ssrc): PauseGate | undefined {
    return this.router.routesTo(leg).find((route) => route.ssrc === ssrc)?.gate;
  }

  streamUse(stream: ReceiveStream): StreamUse {
    const feed = this.router.feeds.get(stream.isRepair ? (stream.findOriginal() ?? stream) : stream);
    return {
      state: feed?.demand.consensus.state ?? 'discarding',
      receivers: feed?.routes.filter(({ interest }) => interest.wanted).length ?? 0,
      playout: feed?.transcoder.playout?.stats(),
    };
  }

  routeStats(leg: Leg): RouteStats[] {
    return this.router.routesTo(leg).flatMap((route) => route.stats());
  }

  unroutedStats(leg: Leg): UnroutedStats[] {
    return this.router.unrouted(leg);
  }

  close(): void {
    this.router.close();
  }

  private view(session: SessionState): View {
    return this.views.get(session) as View;
  }

  private collides({ session, ssrc }: ReceiveStream): boolean {
    return [...this.views.keys()].some((other) => other.leg !== session.leg && other.hasMember(ssrc));
  }
}

/** ffplay exits on any BYE, so one viewer's leaving is not told to those who only watch. */
function concerns({ member, view }: Alias): boolean {
  return member.hasSent || !view.session.streams().next().done;
}
