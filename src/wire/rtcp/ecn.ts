import type { Ssrc } from '../numbers.ts';
import type { EcnCounters, EcnFeedback, EcnSummaryBlock } from './packets.ts';
import { check, type Reader } from './reader.ts';
import type { Writer } from './writer.ts';

const FEEDBACK_LENGTH = 20;

export function readEcnFeedback(fci: Reader, ssrc: Ssrc, media: Ssrc): EcnFeedback {
  check(fci.remaining === FEEDBACK_LENGTH);
  return { type: 'ecn', ssrc, media, highestSequence: fci.u32(), counters: readCounters(fci) };
}

export function writeEcnFeedback(out: Writer, feedback: EcnFeedback): void {
  writeCounters(out.u32(feedback.highestSequence), feedback.counters);
}

/** Reads an ECN summary block. A truncated entry makes the whole block malformed (RFC 6679 §5.2). */
export function readEcnSummary(body: Reader): EcnSummaryBlock {
  return {
    type: 'ecn-summary',
    entries: body.untilEnd(() => ({ media: body.u32(), counters: readCounters(body) })),
  };
}

export function writeEcnSummary(out: Writer, block: EcnSummaryBlock): void {
  for (const { media, counters } of block.entries) writeCounters(out.u32(media), counters);
}

function readCounters(body: Reader): EcnCounters {
  return {
    ect0: body.u32(),
    ect1: body.u32(),
    ce: body.u16(),
    notEct: body.u16(),
    lost: body.u16(),
    duplicates: body.u16(),
  };
}

function writeCounters(out: Writer, { ect0, ect1, ce, notEct, lost, duplicates }: EcnCounters): void {
  out.u32(ect0).u32(ect1).u16(ce).u16(notEct).u16(lost).u16(duplicates);
}
