import type { Member } from '../../../leg/receive/receive-stream.ts';
import type { Ssrc } from '../../../wire/numbers.ts';
import type {
  App,
  OpaquePacket,
  ReferenceTimeBlock,
  ReportBlock,
  RtcpPacket,
  SdesChunk,
  SenderInfo,
  XrBlock,
} from '../../../wire/rtcp/packets.ts';
import type { SsrcMap } from '../ssrc-map.ts';

/** Everything but feedback that one member has sent in one datagram. */
export class MemberReport {
  info: SenderInfo | undefined;
  readonly blocks: ReportBlock[] = [];
  readonly referenceTimes: ReferenceTimeBlock[] = [];
  /** The XR blocks that are about another SSRC. */
  readonly extended: Exclude<XrBlock, ReferenceTimeBlock>[] = [];
  readonly others: (App | OpaquePacket)[] = [];
  /** Members that the datagram only describes, as a mixer does its contributors. */
  readonly contributors: Member[] = [];

  constructor(
    readonly member: Member,
    readonly arrival: number,
  ) {}

  /**
   * Whether it is only an RR with no blocks, such as a minimal compound packet puts before feedback (RFC 4585
   * §3.1).
   */
  get isEmpty(): boolean {
    const { blocks, referenceTimes, extended, others, contributors } = this;
    return (
      !this.info &&
      blocks.length + referenceTimes.length + extended.length + others.length + contributors.length === 0
    );
  }
}

/** Splits a compound packet by author, because it may hold the reports of several SSRCs (RFC 8108 §5.3). */
export function readMemberReports(
  { session }: SsrcMap,
  packets: readonly RtcpPacket[],
  arrival: number,
): MemberReport[] {
  const reports = new Map<Member, MemberReport>();
  const of = (ssrc: Ssrc): MemberReport | undefined => {
    const member = session.members.get(ssrc);
    if (member && !reports.has(member)) reports.set(member, new MemberReport(member, arrival));
    return member && reports.get(member);
  };
  const chunks: SdesChunk[] = [];
  let hasFeedback = false;
  for (const packet of packets) {
    if (packet.type === 'sr' || packet.type === 'rr') {
      const report = of(packet.ssrc);
      report?.blocks.push(...packet.blocks);
      if (report && packet.type === 'sr') report.info = packet;
    } else if (packet.type === 'xr') {
      for (const block of packet.blocks) {
        if (block.type === 'rrtr') of(packet.ssrc)?.referenceTimes.push(block);
        else of(packet.ssrc)?.extended.push(block);
      }
    } else if (packet.type === 'app') {
      of(packet.ssrc)?.others.push(packet);
    } else if (packet.type === 'opaque') {
      if (packet.body.length >= 4) of(packet.body.readUInt32BE(0))?.others.push(packet);
    } else if (packet.type === 'sdes') {
      chunks.push(...packet.chunks);
    } else if (packet.type !== 'bye') {
      hasFeedback = true;
    }
  }
  for (const { ssrc } of chunks) {
    const member = session.members.get(ssrc);
    if (member && reports.has(member)) continue;
    const [first] = reports.values();
    if (!first) of(ssrc);
    else if (member) first.contributors.push(member);
  }
  const leaves = (report: MemberReport): boolean =>
    packets.some((packet) => packet.type === 'bye' && packet.ssrcs.includes(report.member.ssrc));
  return [...reports.values()].filter(
    (report) => !report.isEmpty || !(hasFeedback || (leaves(report) && !report.member.hasSent)),
  );
}
