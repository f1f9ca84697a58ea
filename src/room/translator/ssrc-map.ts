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
import { EchoLog } from './rtcp/echo-log.ts';
import { identityOf, type Name, type Purpose, SsrcNames } from './ssrc-names.ts';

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
    readonly name: Name,
  ) {}

  get ssrc(): Ssrc {
    return this.name.ssrc;
  }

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

/** The two-way map between the SSRCs that one session is sent and the other legs' members. */
export class SsrcMap {
  readonly pauseSession: PauseSession;
  readonly names: SsrcNames;
  /** The last `SendStream` opened here for each of the other legs' sections. */
  readonly latestSendStreams = new WeakMap<MediaSection, SendStream>();
  private readonly byMember = new Map<Member, Alias>();
  private readonly bySsrc = new Map<Ssrc, Alias>();

  constructor(
    private readonly room: ModeContext,
    readonly session: RtpSession,
  ) {
    this.pauseSession = new PauseSession(session);
    this.names = new SsrcNames(session, room.cascade.isRemote(session.leg));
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
  alias(member: Member, purpose: Purpose = 'reports'): Alias | undefined {
    const known = this.byMember.get(member);
    if (known) return known;
    const name = this.names.hold(identityOf(member), member.hasSent ? 'media' : purpose);
    if (!name) return undefined;
    const alias = new Alias(member, this, name);
    this.byMember.set(member, alias);
    this.bySsrc.set(alias.ssrc, alias);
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

  /** Gives the member that the endpoint knows by `ssrc`, if there is one, a new SSRC. */
  rename(ssrc: Ssrc): void {
    const name = this.names.lookUp(ssrc);
    const alias = this.lookUp(ssrc);
    if (!name || !this.names.rename(name) || !alias) return;
    this.bySsrc.delete(ssrc);
    this.bySsrc.set(alias.ssrc, alias);
    alias.onRenamed?.();
  }

  forget(alias: Alias): void {
    this.byMember.delete(alias.member);
    this.bySsrc.delete(alias.ssrc);
    this.names.release(alias.name);
  }

  /**
   * Says BYE for every SSRC that the endpoint knows. A remote leg's own relay does that when it is due, which
   * it is not if only a trunk has closed.
   */
  close(): void {
    for (const { ssrc, items } of this.room.cascade.isRemote(this.session.leg) ? [] : this.names) {
      const chunk = this.lookUp(ssrc)?.chunk ?? (items && { ssrc, items });
      if (chunk) this.sayBye({ ssrc, chunk });
    }
    for (const alias of this.bySsrc.values()) this.forget(alias);
  }

  /** Queues a BYE after the alias's held reports. */
  sayBye({ ssrc, chunk }: Pick<Alias, 'ssrc' | 'chunk'>, reason?: Buffer): void {
    const packets: RtcpPacket[] = [
      emptyReport(ssrc),
      { type: 'sdes', chunks: [chunk] },
      { type: 'bye', ssrcs: [ssrc], reason },
    ];
    this.session.continuity.endSent(ssrc);
    this.session.aggregator.hold({ ssrc, release: () => packets }, this.room.settings.rtcpHold);
  }
}
