import { toCompactDelay } from '../../wire/ntp.ts';
import type { RtcpPacket, XrBlock } from '../../wire/rtcp/packets.ts';

/**
 * Returns a packet as it is to be sent after a further `ms` in Weir. That time is added to each DLSR and DLRR,
 * so that it does not count as part of the round trip (RFC 3550 §6.4.1, RFC 3611 §4.5).
 */
export function afterDelay(packet: RtcpPacket, ms: number): RtcpPacket {
  if (packet.type === 'xr') return { ...packet, blocks: packet.blocks.map((block) => delayBlock(block, ms)) };
  if (packet.type !== 'sr' && packet.type !== 'rr') return packet;
  const blocks = packet.blocks.map((block) => ({
    ...block,
    delaySinceLastSr: addDelay(block.lastSr, block.delaySinceLastSr, ms),
  }));
  return { ...packet, blocks };
}

/** A zero `stamp` means that nothing is echoed, and its delay stays zero. */
export function addDelay(stamp: number, delay: number, ms: number): number {
  return stamp === 0 ? delay : Math.min(delay + toCompactDelay(ms), 0xffff_ffff);
}

function delayBlock(block: XrBlock, ms: number): XrBlock {
  if (block.type !== 'dlrr') return block;
  const entries = block.entries.map((entry) => ({
    ...entry,
    delaySinceLastRr: addDelay(entry.lastRr, entry.delaySinceLastRr, ms),
  }));
  return { ...block, entries };
}
