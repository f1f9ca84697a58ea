import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtcpPacket, XrBlock } from '../../wire/rtcp/packets.ts';
import { chunkFor } from '../sdes.ts';

/** Picks from one of a session's datagrams what the stream's sender says for receivers on other relays. */
export function senderRtcp(stream: ReceiveStream, packets: readonly RtcpPacket[]): RtcpPacket[] {
  const { ssrc, session } = stream;
  return packets.flatMap((packet): RtcpPacket[] => {
    if (packet.type === 'opaque')
      return packet.body.length >= 4 && packet.body.readUInt32BE(0) === ssrc ? [packet] : [];
    if (!('ssrc' in packet) || packet.ssrc !== ssrc) return [];
    if (packet.type === 'sr' || packet.type === 'rr') return [{ ...packet, blocks: [] }, sdesOf(stream)];
    if (packet.type === 'xr') {
      const blocks = session.forwardsRtcp ? packet.blocks.flatMap((block) => timing(stream, block)) : [];
      return blocks.length > 0 ? [{ ...packet, blocks }] : [];
    }
    if (packet.type !== 'tmmbn') return packet.type === 'app' ? [packet] : [];
    // A limit of zero answers a pause, which the sender's own relay handles, as it does its own limits.
    if (packet.entries.some(({ bitrate }) => bitrate === 0)) return [];
    return [{ ...packet, entries: packet.entries.filter((entry) => entry.ssrc !== session.ssrc) }];
  });
}

/**
 * Builds the SR that the sender would send now, so that another relay need not wait for one to synchronise.
 */
export function currentReport(stream: ReceiveStream): RtcpPacket[] {
  const { member, ssrc, session, format } = stream;
  if (!member.clock.known) return member.cname === undefined ? [] : [sdesOf(stream)];
  const { packets, octets } = member.senderReport?.info ?? stream;
  const time = member.clock.at(session.timeline.now, format.clockRate);
  return [{ type: 'sr', ssrc, ...time, packets, octets, blocks: [] }, sdesOf(stream)];
}

/** Returns the reason for leaving, if the datagram has a BYE for the stream that gives one. */
export function byeTextOf({ ssrc }: ReceiveStream, packets: readonly RtcpPacket[]): Buffer | undefined {
  for (const packet of packets)
    if (packet.type === 'bye' && packet.ssrcs.includes(ssrc)) return packet.reason;
  return undefined;
}

function sdesOf({ member, ssrc }: ReceiveStream): RtcpPacket {
  return { type: 'sdes', chunks: [chunkFor(member, ssrc)] };
}

/**
 * Keeps a reference time, and the answers to those of receivers that this relay does not know
 * (RFC 3611 §4.4).
 */
function timing({ session }: ReceiveStream, block: XrBlock): XrBlock[] {
  if (block.type !== 'dlrr') return block.type === 'rrtr' ? [block] : [];
  const entries = block.entries.filter(({ receiver }) => !session.claims(receiver));
  return entries.length > 0 ? [{ ...block, entries }] : [];
}
