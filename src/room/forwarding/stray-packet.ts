import type { Format } from '../../leg/description.ts';
import { MAX_DATAGRAM, Memory } from '../../wire/datagram.ts';
import { RtpPacket } from '../../wire/rtp.ts';

/**
 * Holds a packet whose number is far from its stream's, until the next packet shows whether the sender has
 * restarted. If it has, the held packet most likely starts the only key frame for a long while.
 */
export class StrayPacket {
  private held: { packet: RtpPacket; format: Format } | undefined;
  private copy: RtpPacket | undefined;

  /** Returns whether an earlier packet was discarded to make room. */
  keep(packet: RtpPacket, format: Format): boolean {
    const replaced = this.held !== undefined;
    const memory = this.copy?.memory ?? new Memory(Buffer.alloc(MAX_DATAGRAM));
    const end = memory.put(0, packet.memory, packet.start, packet.end);
    this.copy ??= new RtpPacket();
    this.copy.read({ memory, start: 0, end, ecn: packet.ecn, arrival: packet.arrival });
    this.held = { packet: this.copy, format };
    return replaced;
  }

  /** The held packet, if `next` follows it. */
  takeBefore(next: RtpPacket): { packet: RtpPacket; format: Format } | undefined {
    const { held } = this;
    this.held = undefined;
    return held && ((held.packet.sequence + 1) & 0xffff) === next.sequence ? held : undefined;
  }
}
