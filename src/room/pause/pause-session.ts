import type { Drops } from '../../base/drops.ts';
import type { Meter } from '../../base/meter.ts';
import type { Random } from '../../base/random.ts';
import type { Timeline } from '../../base/timeline.ts';
import type { Member } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { LeaveReason } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import { AbsentRoutes } from './absent-routes.ts';
import type { PauseGate } from './gate.ts';
import type { PausePeer } from './peer.ts';
import { reopenPausedStreams } from './stopped-streams.ts';

/** One route's pause state, as its session sees it. */
export interface SessionRoute {
  readonly ssrc: Ssrc;
  readonly gate: PauseGate;
  onGateChange(): void;
}

/** The pause state of one session: its endpoints, and the routes that they may pause. */
export class PauseSession implements PausePeer {
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly drops: Drops;
  readonly routes = new Set<SessionRoute>();
  readonly absentRoutes: AbsentRoutes;
  /**
   * Whether every member has said BYE or timed out. The leg then wants no stream until one is heard again.
   */
  departed = false;
  private leaving: Member | undefined;
  private counted = 0;

  constructor(readonly session: RtpSession) {
    this.timeline = session.timeline;
    this.random = session.random;
    this.meter = session.meter;
    this.drops = session.drops;
    this.absentRoutes = new AbsentRoutes(this, session);
  }

  get ssrc(): Ssrc {
    return this.session.ssrc;
  }

  get pauseDialect(): 'rfc7728' | 'draft' {
    return this.session.leg.description.options.pauseDialect ?? 'rfc7728';
  }

  get roundTrip(): number | undefined {
    return this.session.roundTrip;
  }

  get ditherMax(): number {
    return this.session.scheduler.ditherMax;
  }

  get reportInterval(): number {
    return this.session.scheduler.interval;
  }

  get sessionBandwidth(): number | undefined {
    return this.session.description.rtcp.sessionBandwidth;
  }

  get endpoints(): number {
    return this.session.members.endpoints(this.leaving);
  }

  sendFeedback(packets: RtcpPacket[]): void {
    this.session.sendFeedback(packets);
  }

  gateOf(ssrc: Ssrc): PauseGate | undefined {
    for (const route of this.routes) if (route.ssrc === ssrc) return route.gate;
    return undefined;
  }

  memberJoined(): void {
    this.setDeparted(false);
  }

  /**
   * Call this for each RTCP datagram, because a member counts as a new endpoint only once its CNAME is known
   * (RFC 7728 §8.2).
   */
  recount(): void {
    reopenPausedStreams(this.session);
    const before = this.counted;
    this.counted = this.endpoints;
    if (this.counted > before) for (const { gate } of this.routes) gate.memberJoined();
  }

  memberLeft(member: Member, reason: LeaveReason): void {
    const { members, leg, continuity } = this.session;
    // An endpoint that has never sent RTCP may still be listening after its own stream has timed out.
    if (members.size === 1 && reason !== 'replaced' && leg.sendsRtcp) this.setDeparted(true);
    this.leaving = member;
    this.counted = this.endpoints;
    for (const { gate } of this.routes) gate.memberLeft(member.ssrc);
    this.leaving = undefined;
    continuity.memberLeft(member.ssrc, reason === 'bye');
    // A sender on hold may well be silent, and is still asked to resume when the hold ends.
    if (member.stream) member.stream.history.timedOut = true;
  }

  private setDeparted(departed: boolean): void {
    if (departed === this.departed) return;
    this.departed = departed;
    for (const route of this.routes) route.onGateChange();
  }
}
