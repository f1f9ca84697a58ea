import type { Ssrc } from '../wire/numbers.ts';
import { Member } from './receive/receive-stream.ts';
import type { LeaveReason, SessionState } from './state.ts';

export interface MembersListener {
  /** Whether there is room for one more member. */
  admit(): boolean;
  joined(member: Member): void;
  /** `text` is the reason that a BYE gave. */
  left(member: Member, reason: LeaveReason, text?: Buffer): void;
}

/** A session's member table (RFC 3550 §6.2.1). */
export class Members implements Iterable<Member> {
  private readonly bySsrc = new Map<number, Member>();

  constructor(
    private readonly session: SessionState,
    private readonly listener: MembersListener,
  ) {}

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

  /** Finds or adds the member and notes that it was heard now. Returns undefined after a counted drop. */
  hear(ssrc: Ssrc): Member | undefined {
    const member = this.get(ssrc) ?? this.admit(ssrc);
    member?.see(this.session.timeline.now);
    return member;
  }

  remove(member: Member, reason: LeaveReason, text?: Buffer): void {
    // The listener is told first, while it can still see where the member's stream was routed.
    this.listener.left(member, reason, text);
    member.stream?.end(reason);
    this.bySsrc.delete(member.ssrc | 0);
  }

  private admit(ssrc: Ssrc): Member | undefined {
    if (!this.listener.admit()) return undefined;
    const member = new Member(this.session, ssrc >>> 0, this.session.timeline.now);
    this.bySsrc.set(ssrc | 0, member);
    this.listener.joined(member);
    return member;
  }
}
