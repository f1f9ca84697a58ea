import type { MediaSection } from '../../leg/media-section.ts';
import type { Member } from '../../leg/receive/receive-stream.ts';
import { cnamePacket, emptyReport } from '../../leg/rtcp/builder.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { SendStream } from '../../leg/send/send-stream.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket, SdesChunk } from '../../wire/rtcp/packets.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ModeContext } from '../mode.ts';
import { PauseSession } from '../pause/pause-session.ts';
import { chunkFor, cnameFor } from '../sdes.ts';
import { MAPPED } from './metrics.ts';
import { EchoLog } from './rtcp/echo-log.ts';

/**
 * How full a subsession's 256 SSRCs may be when a receiver is given one: for its reports, or for feedback
 * that must come under an SSRC of its own. The rest are kept for senders.
 */
const MAX_MAPPED = { reports: 128, feedback: 224 };

/** The SSRC by which one session knows a member of another. Usually it is the member's own. */
export class Alias {
  /** Called after the alias has been given a new SSRC. */
  onRenamed: (() => void) | undefined;
  /** Whether the member's last SR was forwarded as an RR, so that an SR must follow its first packet. */
  missedReport = false;
  /** The highest sequence number in the endpoint's last report block about the member. */
  highestReported: number | undefined;
  readonly senderReports = new EchoLog();
  readonly referenceTimes = new EchoLog();

  constructor(
    readonly member: Member,
    readonly ssrcMap: SsrcMap,
    public ssrc: Ssrc,
  ) {}

  /** Whether Weir chose the SSRC. Putting a subsession's first byte on the member's own does not count. */
  get invented(): boolean {
    return ((this.ssrc ^ this.member.ssrc) & 0xff_ffff) !== 0;
  }

  get chunk(): SdesChunk {
    return chunkFor(this.member, this.ssrc);
  }

  /**
   * Calls `send` once the counts that a report in the member's name may hold are stored: those passed on from
   * its own leg, and Weir's own. It is not called if the member has left or been renamed by then.
   */
  whenStored(send: () => void): void {
    const { member, ssrcMap, ssrc } = this;
    member.session.continuity.writes.whenStored(() =>
      ssrcMap.session.continuity.writes.whenStored(() => {
        if (ssrcMap.lookUp(ssrc) === this) send();
      }),
    );
  }

  /** Sends feedback in the member's name, at once. */
  sendFeedback(packets: RtcpPacket[]): void {
    const { session } = this.ssrcMap;
    const head = [emptyReport(this.ssrc), cnamePacket(this.ssrc, cnameFor(this.member))];
    session.sendRtcp(session.description.rtcp.reducedSize ? packets : [...head, ...packets]);
  }
}

/** Names a member in a way that outlives it, and restarts. */
export function roleOf({ session, ssrc }: Member): string {
  return `alias ${session.leg.id} ${session.description.id} ${ssrc}`;
}

/** The two-way map between the SSRCs that one session is sent and the other legs' members. */
export class SsrcMap {
  readonly pauseSession: PauseSession;
  /** The last `SendStream` opened here for each of the other legs' sections. */
  readonly latestSendStreams = new WeakMap<MediaSection, SendStream>();
  private readonly byMember = new Map<Member, Alias>();
  private readonly bySsrc = new Map<Ssrc, Alias>();

  constructor(
    private readonly room: ModeContext,
    readonly session: RtpSession,
  ) {
    this.pauseSession = new PauseSession(session);
  }

  get aliases(): Iterable<Alias> {
    return this.bySsrc.values();
  }

  /** Returns the other leg's member that the endpoint knows by `ssrc`, if there is one. */
  lookUp(ssrc: Ssrc): Alias | undefined {
    return this.bySsrc.get(ssrc);
  }

  find(member: Member): Alias | undefined {
    return this.byMember.get(member);
  }

  /**
   * Returns the member's alias, and creates it if needed. It is undefined only if a subsession has no SSRC to
   * spare.
   */
  alias(member: Member, purpose: keyof typeof MAX_MAPPED = 'reports'): Alias | undefined {
    let alias = this.byMember.get(member);
    if (alias) return alias;
    const ssrc = this.claimFor(member, MAX_MAPPED[purpose]);
    if (ssrc === undefined) return undefined;
    alias = new Alias(member, this, ssrc);
    this.enter(alias);
    return alias;
  }

  /** Returns the SSRC by which this session knows `member`, which may be its own member or another leg's. */
  ssrcOf(member: Member): Ssrc | undefined {
    return member.session === this.session ? member.ssrc : this.alias(member)?.ssrc;
  }

  /**
   * Adds a packet's CSRCs to the members. That can send RTCP, so it must be done before a copy of the packet
   * is written.
   */
  hearContributors(packet: RtpPacket): void {
    for (let index = 0; index < packet.csrcCount; index++) {
      const csrc = packet.csrc(index);
      if (!this.lookUp(csrc) && this.session.admits(csrc)) this.session.members.hear(csrc);
    }
  }

  /** Gives an alias a new SSRC. */
  rename(alias: Alias): void {
    const ssrc = this.session.claimAny(roleOf(alias.member));
    if (ssrc === undefined) return;
    this.session.continuity.endSent(alias.ssrc);
    this.forget(alias);
    alias.ssrc = ssrc;
    this.enter(alias);
    alias.onRenamed?.();
  }

  forget(alias: Alias): void {
    this.byMember.delete(alias.member);
    this.bySsrc.delete(alias.ssrc);
    this.session.release(alias.ssrc);
    if (alias.ssrc !== alias.member.ssrc) this.room.meter.series(MAPPED).value--;
  }

  /** Queues a BYE after the alias's held reports. */
  sayBye({ ssrc, chunk }: Alias, reason?: Buffer): void {
    const packets: RtcpPacket[] = [
      emptyReport(ssrc),
      { type: 'sdes', chunks: [chunk] },
      { type: 'bye', ssrcs: [ssrc], reason },
    ];
    this.session.continuity.endSent(ssrc);
    this.session.aggregator.hold({ ssrc, release: () => packets }, this.room.settings.rtcpHold);
  }

  /**
   * Between subsessions an SSRC keeps its last 24 bits and takes this leg's direction bit and
   * subsession id (draft-ejzak-avtcore-rtp-subsessions §2.4). One from outside is mapped in (§2.5).
   */
  private claimFor(member: Member, maxMapped: number): Ssrc | undefined {
    const { session } = this;
    const { subsession } = session.description;
    const role = roleOf(member);
    const former = session.reclaim(role);
    if (former !== undefined) return former;
    if (subsession && !member.session.description.subsession) {
      return member.hasSent || this.bySsrc.size < maxMapped ? session.claimAny(role) : undefined;
    }
    const kept = subsession
      ? (subsession.localPrefix >>> 16) * 2 ** 24 + (member.ssrc & 0xff_ffff)
      : member.ssrc;
    return session.claim(kept) ? kept : session.claimAny(role);
  }

  private enter(alias: Alias): void {
    const { member, ssrc } = alias;
    this.byMember.set(member, alias);
    this.bySsrc.set(ssrc, alias);
    if (ssrc !== member.ssrc) this.room.meter.series(MAPPED).value++;
  }
}
