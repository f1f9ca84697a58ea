import type { Memory } from '../../wire/datagram.ts';
import { NOT_STORED, type RtpPacket } from '../../wire/rtp.ts';

/**
 * A ring of a worker's recent packets, from all its streams. The newest overwrite the oldest. A packet is
 * stored once, and retransmission caches and pacers keep only its position.
 */
export class PacketStore {
  /** Bytes ever written or passed over, which tells whether a position has been overwritten. */
  private written = 0;
  private offset = 0;

  /** The ring is `size` bytes of `memory`, from `start`. */
  constructor(
    readonly memory: Memory,
    private readonly start: number,
    private readonly size: number,
  ) {}

  /** Stores the packet unless it is stored already, and sets `packet.stored` to its position if it fits. */
  keep(packet: RtpPacket): void {
    const { memory, start, end } = packet;
    const length = end - start;
    if (packet.stored !== NOT_STORED || length > this.size) return;
    if (this.offset + length > this.size) {
      this.written += this.size - this.offset;
      this.offset = 0;
    }
    this.memory.put(this.start + this.offset, memory, start, end);
    packet.stored = this.written;
    this.offset += length;
    this.written += length;
  }

  /** Where in `memory` a position lies, or -1 if it has been overwritten. */
  locate(position: number): number {
    return position < 0 || this.written - position > this.size
      ? -1
      : (this.start + (position % this.size)) | 0;
  }
}
