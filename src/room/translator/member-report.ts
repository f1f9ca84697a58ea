import type { Member } from '../../leg/receive/receive-stream.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type {
  App,
  OpaquePacket,
  ReferenceTimeBlock,
  ReportBlock,
  RtcpPacket,
  SdesChunk,
  SenderInfo,
  XrBlock,
} from '../../wire/rtcp/packets.ts';
import type { View } from './view.ts';

/** All that one member says in one datagram, feedback apart. */
export class MemberReport {
  info: SenderInfo | undefined;
  readonly blocks: ReportBlock[] = [];
  readonly referenceTimes: ReferenceTimeBlock[] = [];
  /** The XR blocks that are about someone. */
  readonly extended: Exclude<XrBlock, ReferenceTimeBlock>[] = [];
  readonly others: (App | OpaquePacket)[] = [];
  /** Members that the datagram only describes, as a mixer does its contributors. */
  readonly contributors: Member[] = [];

  constructor(
    readonly member: Member,
    readonly arrival: number,
  ) {}

  /** An RR with no blocks that leads feedback is there only to make the compound valid (RFC 4585 §3.1). */
  get isEmpty(): boolean {
    const { blocks, referenceTimes, extended, others, contributors } = this;
    return (
      !this.info &&
      blocks.length + referenceTimes.length + extended.length + others.length + contributors.length === 0
    );
  }
}

/** Splits a compound, which may hold the reports of several SSRCs (RFC 8108 §5.3), by who is speaking. */
export function readBulletins(
  { session }: View,
  packets: readonly RtcpPacket[],
  arrival: number,
): MemberReport[] {
  const bulletins = new Map<Member, MemberReport>();
  const of = (ssrc: Ssrc): MemberReport | undefined => {
    const member = session.members.get(ssrc);
    if (member && !bulletins.has(member)) bulletins.set(member, new MemberReport(member, arrival));
    return member && bulletins.get(member);
  };
  const chunks: SdesChunk[] = [];
  let hasFeedback = false;
  for (const packet of packets) {
    if (packet.type === 'sr' || packet.type === 'rr') {
      const bulletin = of(packet.ssrc);
      bulletin?.blocks.push(...packet.blocks);
      if (bulletin && packet.type === 'sr') bulletin.info = packet;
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
    if (member && bulletins.has(member)) continue;
    const [first] = bulletins.values();
    if (!first) of(ssrc);
    else if (member) first.contributors.push(member);
  }
  const leaves = (bulletin: MemberReport): boolean =>
    packets.some((packet) => packet.type === 'bye' && packet.ssrcs.includes(bulletin.member.ssrc));
  return [...bulletins.values()].filter(
    (bulletin) => !bulletin.isEmpty || !(hasFeedback || (leaves(bulletin) && !bulletin.member.hasSent)),
  );
}
