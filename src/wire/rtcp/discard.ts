import type { DiscardCountBlock, ExtendedReport, MeasurementBlock } from './packets.ts';
import { check, type Reader } from './reader.ts';
import type { Writer } from './writer.ts';

const MEASUREMENT_LENGTH = 28;
const DISCARD_COUNT_LENGTH = 8;

/**
 * The meanings of the I and DT fields, indexed by their codes (RFC 7002 §3.2). A block with any other code
 * is malformed.
 */
const SPANS = [undefined, undefined, 'interval', 'cumulative'] as const;
const CAUSES = ['duplicate', 'early', 'late'] as const;

export function readMeasurement(body: Reader): MeasurementBlock {
  check(body.remaining === MEASUREMENT_LENGTH);
  return {
    type: 'measurement',
    media: body.u32(),
    firstSequence: body.u32() & 0xffff,
    intervalFirstSequence: body.u32(),
    lastSequence: body.u32(),
    intervalDuration: body.u32(),
    cumulativeDuration: body.ntp(),
  };
}

export function writeMeasurement(out: Writer, block: MeasurementBlock): void {
  out.u32(block.media).zeros(2).u16(block.firstSequence);
  out.u32(block.intervalFirstSequence).u32(block.lastSequence);
  out.u32(block.intervalDuration).ntp(block.cumulativeDuration);
}

export function readDiscardCount(body: Reader, typeSpecific: number): DiscardCountBlock {
  const span = SPANS[typeSpecific >> 6];
  const cause = CAUSES[(typeSpecific >> 4) & 3];
  check(span !== undefined && cause !== undefined && body.remaining === DISCARD_COUNT_LENGTH);
  return { type: 'discard-count', media: body.u32(), span, cause, count: body.u32() };
}

export function discardCountFlags(block: DiscardCountBlock): number {
  return (SPANS.indexOf(block.span) << 6) | (CAUSES.indexOf(block.cause) << 4);
}

/**
 * Removes each discard count whose stream has no measurement block in the same compound
 * (RFC 7002 §3), and returns how many there were.
 */
export function removeUnmeasuredCounts(reports: readonly ExtendedReport[]): number {
  const blocks = reports.flatMap((report) => report.blocks);
  const measured = new Set(blocks.flatMap((block) => (block.type === 'measurement' ? block.media : [])));
  let kept = 0;
  for (const report of reports) {
    report.blocks = report.blocks.filter(
      (block) => block.type !== 'discard-count' || measured.has(block.media),
    );
    kept += report.blocks.length;
  }
  return blocks.length - kept;
}
