import type { Ssrc } from '../../wire/numbers.ts';
import { rtcpSize, sizeOf } from '../../wire/rtcp/compound.ts';
import { type RtcpPacket, SDES_CNAME } from '../../wire/rtcp/packets.ts';
import { inGroups, MAX_COUNT } from '../../wire/rtcp/writer.ts';
import { emptyReport } from './builder.ts';
import { RTCP_MTU } from './output.ts';

/**
 * Splits one source's RTCP into parts that fit the MTU. Each is a valid compound packet with the source's
 * CNAME (RFC 3550 §6.1). A packet that is too large even alone, such as a huge APP packet, is left out.
 */
export function splitReport(ssrc: Ssrc, packets: RtcpPacket[]): RtcpPacket[][] {
  const whole = opened(ssrc, packets);
  if (sizeOf(whole) <= RTCP_MTU) return [whole];

  const cname = cnameOf(ssrc, packets);
  const room = RTCP_MTU - sizeOf([emptyReport(ssrc), ...cname]);
  const parts: RtcpPacket[][] = [];
  let free = 0;
  for (const piece of whole.flatMap((packet) => pieces(ssrc, packet, room))) {
    const size = rtcpSize(piece);
    if (size > room) continue;
    if (size > free) {
      parts.push([]);
      free = room;
    }
    parts.at(-1)?.push(piece);
    free -= size;
  }
  return parts.map((part) => [...opened(ssrc, part), ...cname]);
}

function opened(ssrc: Ssrc, packets: RtcpPacket[]): RtcpPacket[] {
  const type = packets[0]?.type;
  return type === 'sr' || type === 'rr' ? packets : [emptyReport(ssrc), ...packets];
}

function cnameOf(ssrc: Ssrc, packets: RtcpPacket[]): RtcpPacket[] {
  const item = packets
    .flatMap((packet) => (packet.type === 'sdes' ? packet.chunks : []))
    .flatMap((chunk) => (chunk.ssrc === ssrc ? chunk.items : []))
    .find(({ id }) => id === SDES_CNAME);
  return item ? [{ type: 'sdes', chunks: [{ ssrc, items: [item] }] }] : [];
}

function pieces(ssrc: Ssrc, packet: RtcpPacket, room: number): RtcpPacket[] {
  switch (packet.type) {
    case 'sr':
    case 'rr': {
      const [first = [], ...more] = inGroups(packet.blocks, MAX_COUNT);
      const rest = more.map((blocks): RtcpPacket => ({ type: 'rr', ssrc: packet.ssrc, blocks }));
      return [{ ...packet, blocks: first }, ...rest];
    }
    case 'sdes':
      // The source's own chunk is left out here, because every part gets its CNAME.
      return packet.chunks.flatMap((chunk) =>
        chunk.ssrc === ssrc ? [] : [{ type: 'sdes', chunks: [chunk] }],
      );
    case 'xr':
      // Blocks refer to each other (RFC 6776 §4), so they stay together if they can.
      if (rtcpSize(packet) <= room) return [packet];
      return packet.blocks.map((block) => ({ ...packet, blocks: [block] }));
    default:
      return [packet];
  }
}
