import { discardCountFlags, readDiscardCount, readMeasurement, writeMeasurement } from './discard.ts';
import { readEcnSummary, writeEcnSummary } from './ecn.ts';
import type { ExtendedReport, XrBlock } from './packets.ts';
import { check, type Reader } from './reader.ts';
import { readRunLength, writeRunLength } from './run-length.ts';
import { PACKET_TYPE, type Writer } from './writer.ts';

const BLOCK_TYPE = {
  'loss-rle': 1,
  'duplicate-rle': 2,
  rrtr: 4,
  dlrr: 5,
  'post-repair-loss-rle': 10,
  'ecn-summary': 13,
  measurement: 14,
  'discard-count': 24,
} as const;

/**
 * Reads an extended report. A malformed block is skipped and the others are kept. Reading stops at a block
 * whose length runs past the end of the packet.
 */
export function readExtendedReport(body: Reader): ExtendedReport {
  const report: ExtendedReport = { type: 'xr', ssrc: body.u32(), blocks: [] };
  body.state.attempt(() => {
    while (body.remaining > 0) {
      const blockType = body.u8();
      const typeSpecific = body.u8();
      const contents = body.section(4 * body.u16());
      const block = body.state.attempt(() => readBlock(contents, blockType, typeSpecific));
      if (block) report.blocks.push(block);
    }
  });
  return report;
}

function readBlock(body: Reader, blockType: number, typeSpecific: number): XrBlock {
  switch (blockType) {
    case BLOCK_TYPE['loss-rle']:
      return readRunLength(body, 'loss-rle', typeSpecific);
    case BLOCK_TYPE['duplicate-rle']:
      return readRunLength(body, 'duplicate-rle', typeSpecific);
    case BLOCK_TYPE['post-repair-loss-rle']:
      return readRunLength(body, 'post-repair-loss-rle', typeSpecific);
    case BLOCK_TYPE.rrtr:
      check(body.remaining === 8);
      return { type: 'rrtr', ntp: body.ntp() };
    case BLOCK_TYPE.dlrr:
      return {
        type: 'dlrr',
        entries: body.untilEnd(() => ({
          receiver: body.u32(),
          lastRr: body.u32(),
          delaySinceLastRr: body.u32(),
        })),
      };
    case BLOCK_TYPE['ecn-summary']:
      return readEcnSummary(body);
    case BLOCK_TYPE.measurement:
      return readMeasurement(body);
    case BLOCK_TYPE['discard-count']:
      return readDiscardCount(body, typeSpecific);
    default:
      return { type: 'opaque', blockType, typeSpecific, body: body.bytes() };
  }
}

export function writeExtendedReport(out: Writer, report: ExtendedReport): void {
  out.packet(PACKET_TYPE.xr, 0, () => {
    out.u32(report.ssrc);
    for (const block of report.blocks) {
      const blockType = block.type === 'opaque' ? block.blockType : BLOCK_TYPE[block.type];
      out.framed(blockType, typeSpecificOf(block), () => writeBlock(out, block));
    }
  });
}

function typeSpecificOf(block: XrBlock): number {
  if (block.type === 'opaque') return block.typeSpecific;
  if (block.type === 'discard-count') return discardCountFlags(block);
  return 'thinning' in block ? block.thinning : 0;
}

function writeBlock(out: Writer, block: XrBlock): void {
  switch (block.type) {
    case 'rrtr':
      out.ntp(block.ntp);
      break;
    case 'dlrr':
      for (const entry of block.entries)
        out.u32(entry.receiver).u32(entry.lastRr).u32(entry.delaySinceLastRr);
      break;
    case 'ecn-summary':
      writeEcnSummary(out, block);
      break;
    case 'measurement':
      writeMeasurement(out, block);
      break;
    case 'discard-count':
      out.u32(block.media).u32(block.count);
      break;
    case 'opaque':
      out.bytes(block.body);
      break;
    default:
      writeRunLength(out, block);
  }
}
