import type { Member, ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtcpPacket, XrBlock } from '../../wire/rtcp/packets.ts';
import { chunkFor } from '../sdes.ts';
import type { RemoteReceivers } from './remote-receivers.ts';

/**
 * Picks from one of a session's datagrams what a sender says for the receivers beyond a trunk. `receivers` is
 * undefined where RTCP ends at Weir, and only the sender's clock and SDES are needed there.
 */
export function senderRtcp(
  member: Member,
  packets: readonly RtcpPacket[],
  receivers: RemoteReceivers | undefined,
): RtcpPacket[] {
  const { ssrc, session } = member;
  return packets.flatMap((packet): RtcpPacket[] => {
    if (packet.type === 'opaque')
      return packet.body.length >= 4 && packet.body.readUInt32BE(0) === ssrc ? [packet] : [];
    if (!('ssrc' in packet) || packet.ssrc !== ssrc) return [];
    if (packet.type === 'sr' || packet.type === 'rr')
      return [
        { ...packet, blocks: [] },
        sdesOf(member),
        ...(receivers ? contributorsOf(member, packets) : []),
      ];
    if (!receivers) return [];
    if (packet.type === 'xr') {
      const blocks = packet.blocks.flatMap((block) => timing(block, receivers));
      return blocks.length > 0 ? [{ ...packet, blocks }] : [];
    }
    if (packet.type !== 'tmmbn') return packet.type === 'app' ? [packet] : [];
    // A limit of zero answers a pause, which the sender's own relay handles, as it does its own limits.
    if (packet.entries.some(({ bitrate }) => bitrate === 0)) return [];
    const entries = packet.entries
      .filter((entry) => entry.ssrc !== session.ssrc)
      .map((entry) => ({ ...entry, ssrc: receivers.toTheirs(entry.ssrc) }));
    return [{ ...packet, entries }];
  });
}

/**
 * Builds the SR that the sender would send now, so that another relay need not wait for one to synchronise.
 */
export function currentReport(stream: ReceiveStream): RtcpPacket[] {
  const { member, ssrc, session, format } = stream;
  if (!member.clock.known) return member.cname === undefined ? [] : [sdesOf(member)];
  const { packets, octets } = member.senderReport?.info ?? stream;
  const time = member.clock.at(session.timeline.now, format.clockRate);
  return [{ type: 'sr', ssrc, ...time, packets, octets, blocks: [] }, sdesOf(member)];
}

/** Returns the reason for leaving, if the datagram has a BYE for the stream that gives one. */
export function byeTextOf({ ssrc }: ReceiveStream, packets: readonly RtcpPacket[]): Buffer | undefined {
  for (const packet of packets)
    if (packet.type === 'bye' && packet.ssrcs.includes(ssrc)) return packet.reason;
  return undefined;
}

function sdesOf(member: Member): RtcpPacket {
  return { type: 'sdes', chunks: [chunkFor(member, member.ssrc)] };
}

/** The SDES of SSRCs that a datagram only describes, as a mixer does, goes with its first report. */
function contributorsOf({ ssrc, session }: Member, packets: readonly RtcpPacket[]): RtcpPacket[] {
  const reporters = packets.flatMap((packet) =>
    packet.type === 'sr' || packet.type === 'rr' ? packet.ssrc : [],
  );
  if (reporters[0] !== ssrc) return [];
  return packets.flatMap((packet): RtcpPacket[] => {
    if (packet.type !== 'sdes') return [];
    const chunks = packet.chunks.filter(
      (chunk) => !reporters.includes(chunk.ssrc) && session.hasMember(chunk.ssrc),
    );
    return chunks.length > 0 ? [{ ...packet, chunks }] : [];
  });
}

/** Keeps a reference time, and the answers to those of the receivers beyond the trunk (RFC 3611 §4.4). */
function timing(block: XrBlock, receivers: RemoteReceivers): XrBlock[] {
  if (block.type !== 'dlrr') return block.type === 'rrtr' ? [block] : [];
  const entries = block.entries
    .filter(({ receiver }) => receivers.answersFor(receiver))
    .map((entry) => ({ ...entry, receiver: receivers.toTheirs(entry.receiver) }));
  return entries.length > 0 ? [{ ...block, entries }] : [];
}
