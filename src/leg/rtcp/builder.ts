import type { Ssrc } from '../../wire/numbers.ts';
import { sizeOf } from '../../wire/rtcp/compound.ts';
import type { RtcpPacket, SdesChunk } from '../../wire/rtcp/packets.ts';
import { cnameChunk } from '../../wire/rtcp/sdes.ts';
import { inGroups, MAX_COUNT } from '../../wire/rtcp/writer.ts';
import { RTCP_MTU } from './output.ts';

const HEADER = 4;

export function emptyReport(ssrc: Ssrc): RtcpPacket {
  return { type: 'rr', ssrc, blocks: [] };
}

export function cnamePacket(ssrc: Ssrc, cname: string): RtcpPacket {
  return { type: 'sdes', chunks: [cnameChunk(ssrc, cname)] };
}

/**
 * Collects the packets of one RTCP datagram, and orders them as RFC 3550 §6.1 requires: reports, one merged
 * SDES, other packets, and BYE.
 */
export class CompoundBuilder {
  /** The SSRCs that have an SR or RR here. */
  readonly reporters = new Set<Ssrc>();
  size = 0;
  private readonly reports: RtcpPacket[] = [];
  private readonly chunks: SdesChunk[] = [];
  private readonly others: RtcpPacket[] = [];
  private readonly byes: RtcpPacket[] = [];

  /** The bytes that would still be free with `packets` added; negative if they do not fit. */
  roomAfter(packets: RtcpPacket[]): number {
    let size = this.size + sizeOf(packets);
    let chunks = this.chunks.length;
    for (const packet of packets) {
      if (packet.type !== 'sdes') continue;
      chunks += packet.chunks.length;
      size -= HEADER * Math.max(1, Math.ceil(packet.chunks.length / MAX_COUNT));
    }
    size += HEADER * (Math.ceil(chunks / MAX_COUNT) - Math.ceil(this.chunks.length / MAX_COUNT));
    return RTCP_MTU - size;
  }

  add(packets: RtcpPacket[]): void {
    this.size = RTCP_MTU - this.roomAfter(packets);
    for (const packet of packets) {
      if (packet.type === 'sr' || packet.type === 'rr') {
        this.reports.push(packet);
        this.reporters.add(packet.ssrc);
      } else if (packet.type === 'sdes') this.chunks.push(...packet.chunks);
      else if (packet.type === 'bye') this.byes.push(packet);
      else this.others.push(packet);
    }
  }

  build(): RtcpPacket[] {
    const groups = this.chunks.length > 0 ? inGroups(this.chunks, MAX_COUNT) : [];
    const descriptions = groups.map((chunks): RtcpPacket => ({ type: 'sdes', chunks }));
    return [...this.reports, ...descriptions, ...this.others, ...this.byes];
  }
}
