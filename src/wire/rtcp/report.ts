import type { ReceiverReport, Report, ReportBlock, SenderReport } from './packets.ts';
import type { Reader } from './reader.ts';
import { clamp, inGroups, MAX_COUNT, PACKET_TYPE, type Writer } from './writer.ts';

/**
 * Reads a sender report. As in a receiver report, a profile-specific extension after the blocks is ignored.
 */
export function readSenderReport(body: Reader, count: number): SenderReport {
  return {
    type: 'sr',
    ssrc: body.u32(),
    ntp: body.ntp(),
    timestamp: body.u32(),
    packets: body.u32(),
    octets: body.u32(),
    blocks: body.times(count, () => readBlock(body)),
  };
}

export function readReceiverReport(body: Reader, count: number): ReceiverReport {
  return { type: 'rr', ssrc: body.u32(), blocks: body.times(count, () => readBlock(body)) };
}

function readBlock(body: Reader): ReportBlock {
  const media = body.u32();
  const loss = body.u32();
  return {
    media,
    fractionLost: loss >>> 24,
    lost: (loss << 8) >> 8,
    highestSequence: body.u32(),
    jitter: body.u32(),
    lastSr: body.u32(),
    delaySinceLastSr: body.u32(),
  };
}

export function reportSize({ type, blocks }: Report): number {
  const headers = 8 * Math.max(1, Math.ceil(blocks.length / MAX_COUNT));
  return headers + (type === 'sr' ? 20 : 0) + 24 * blocks.length;
}

/**
 * Writes a report. One packet holds 31 blocks, and the rest go into further receiver reports (RFC 3550
 * §6.1).
 */
export function writeReport(out: Writer, report: Report): void {
  inGroups(report.blocks, MAX_COUNT).forEach((blocks, index) => {
    const sender = report.type === 'sr' && index === 0 ? report : undefined;
    out.packet(sender ? PACKET_TYPE.sr : PACKET_TYPE.rr, blocks.length, () => {
      out.u32(report.ssrc);
      if (sender) out.ntp(sender.ntp).u32(sender.timestamp).u32(sender.packets).u32(sender.octets);
      for (const block of blocks) writeBlock(out, block);
    });
  });
}

function writeBlock(out: Writer, block: ReportBlock): void {
  const lost = clamp(block.lost, -0x80_0000, 0x7f_ffff) & 0xff_ffff;
  out.u32(block.media).u32((clamp(block.fractionLost, 0, 0xff) << 24) | lost);
  out.u32(block.highestSequence).u32(block.jitter).u32(block.lastSr).u32(block.delaySinceLastSr);
}
