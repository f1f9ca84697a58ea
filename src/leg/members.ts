import type { Ssrc } from '../wire/numbers.ts';
import type { SdesChunk, SenderInfo } from '../wire/rtcp/packets.ts';
import type { LeaveReason } from './context.ts';
import { DROP } from './metrics.ts';
import { MediaClock } from './receive/media-clock.ts';
import type { ReceiveStream } from './receive/receive-stream.ts';
import type { RtpSession } from './rtp-session.ts';

/** At the SSRC limit, a member this long silent gives way, so a sender that keeps changing SSRC is never shut out. */
const REPLACEABLE_AFTER_MS = 1000;

/** An SSRC heard on a session: a sender, a receiver, or a contributor behind a mixer. */
export class Member {
  stream: ReceiveStream | undefined;
  cname: string | undefined;
  /** Whether it has ever sent RTP or an SR. */
  hasSent = false;
  /** Whether it has sent RTCP of its own, and is not only described in another's. */
  reports = false;
  /** The latest value of each SDES item. */
  items: SdesChunk['items'] = [];
  senderReport: { info: SenderInfo; arrival: number } | undefined;
  readonly clock = new MediaClock();

  constructor(
    readonly session: RtpSession,
    readonly ssrc: Ssrc,
    private seenAt: number,
  ) {}

  /** Its RTP counts without being told here, so that a packet has one object fewer to touch. */
  get lastSeen(): number {
    return Math.max(this.seenAt, this.stream?.lastRtpAt ?? 0);
  }

  see(time: number): void {
    this.seenAt = Math.max(this.seenAt, time);
  }
}

/** A session's member table (RFC 3550 §6.2.1). */
export class Members implements Iterable<Member> {
  private readonly bySsrc = new Map<number, Member>();

  constructor(private readonly session: RtpSession) {}

  get size(): number {
    return this.bySsrc.size;
  }

  [Symbol.iterator](): Iterator<Member> {
    return this.bySsrc.values();
  }

  get(ssrc: Ssrc): Member | undefined {
    return this.bySsrc.get(ssrc | 0);
  }

  /** How many CNAMEs they have, leaving out `except` and a mixer's contributors (RFC 8108 §5.4.2). */
  endpoints(except?: Member): number {
    const cnames = new Set<string>();
    for (const member of this.bySsrc.values()) {
      const speaks = member.reports || member.hasSent;
      if (speaks && member !== except && member.cname !== undefined) cnames.add(member.cname);
    }
    return cnames.size;
  }

  /** The member, noted as heard now, or undefined after a counted drop. */
  hear(ssrc: Ssrc): Member | undefined {
    const member = this.get(ssrc) ?? this.admit(ssrc);
    member?.see(this.session.timeline.now);
    return member;
  }

  remove(member: Member, reason: LeaveReason, text?: Buffer): void {
    // The listener hears of the member first, while it can still tell where its stream went.
    this.session.listener.memberLeft(member, reason, text);
    member.stream?.end(reason);
    this.bySsrc.delete(member.ssrc | 0);
  }

  private admit(ssrc: Ssrc): Member | undefined {
    const { session } = this;
    const { leg } = session;
    if (leg.memberCount >= leg.maxMembers && !this.makeRoom()) {
      session.drops.count(DROP['too-many-ssrcs']);
      return undefined;
    }
    if (!leg.limits.admitMember()) return undefined;
    const member = new Member(session, ssrc >>> 0, session.timeline.now);
    this.bySsrc.set(ssrc | 0, member);
    leg.sweepSoon();
    session.listener.memberJoined(member);
    if (member.ssrc === session.ssrc) session.changeOwnSsrc();
    return member;
  }

  private makeRoom(): boolean {
    let quietest: Member | undefined;
    for (const session of this.session.leg.sessions.values()) {
      for (const member of session.members) {
        // A paused sender still reports, so one that has stopped doing so may give way too.
        const kept =
          member.stream?.silenced && session.timeline.now - member.lastSeen < session.scheduler.timeout;
        if (!kept && member.lastSeen < (quietest?.lastSeen ?? Number.POSITIVE_INFINITY)) {
          quietest = member;
        }
      }
    }
    if (!quietest || this.session.timeline.now - quietest.lastSeen < REPLACEABLE_AFTER_MS) return false;
    quietest.session.members.remove(quietest, 'replaced');
    return true;
  }
}
