import type { Ssrc } from '../numbers.ts';
import type { TransportFeedback } from './packets.ts';
import { check, type Reader } from './reader.ts';
import { clamp, runLength, type Writer } from './writer.ts';

/** A packet's status is also the size of its receive delta in bytes. */
const LOST = 0;
const SMALL_DELTA = 1;
const LARGE_DELTA = 2;

const TICKS_PER_MS = 4;
const VECTOR = 0x8000;
const TWO_BIT_SYMBOLS = 0x4000;
const VECTOR_BITS = 14;
const MAX_RUN = 0x1fff;

export function readTransportFeedback(fci: Reader, ssrc: Ssrc, media: Ssrc): TransportFeedback {
  const baseSequence = fci.u16();
  const count = fci.u16();
  const word = fci.u32();
  check(count > 0);
  fci.state.expand(count);

  let ticks = 0;
  const arrivals = readStatuses(fci, count).map((status) => {
    if (status === LOST) return null;
    check(status <= LARGE_DELTA);
    ticks += status === SMALL_DELTA ? fci.u8() : (fci.u16() << 16) >> 16;
    return ticks / TICKS_PER_MS;
  });
  return {
    type: 'transport-cc',
    ssrc,
    media,
    baseSequence,
    serial: word & 0xff,
    referenceTime: word >>> 8,
    arrivals,
  };
}

function readStatuses(fci: Reader, count: number): number[] {
  const statuses: number[] = [];
  while (statuses.length < count) {
    const chunk = fci.u16();
    if (chunk & VECTOR) {
      const width = chunk & TWO_BIT_SYMBOLS ? 2 : 1;
      for (let shift = VECTOR_BITS - width; shift >= 0 && statuses.length < count; shift -= width) {
        statuses.push((chunk >> shift) & ((1 << width) - 1));
      }
    } else {
      for (let run = chunk & MAX_RUN; run > 0 && statuses.length < count; run--) statuses.push(chunk >> 13);
    }
  }
  return statuses;
}

export function writeTransportFeedback(out: Writer, feedback: TransportFeedback): void {
  const deltas = toDeltas(feedback.arrivals);
  const statuses = deltas.map(statusOf);
  out.u16(feedback.baseSequence).u16(statuses.length);
  out.u32((feedback.referenceTime << 8) | (feedback.serial & 0xff));
  for (let at = 0; at < statuses.length; ) at += writeChunk(out, statuses, at);
  deltas.forEach((delta, index) => {
    if (delta === null) return;
    if (statuses[index] === SMALL_DELTA) out.u8(delta);
    else out.u16(delta);
  });
}

/** What rounding or the ±8.19 s limit takes from one delta goes to the next, so errors do not add up. */
function toDeltas(arrivals: readonly (number | null)[]): (number | null)[] {
  let ticks = 0;
  return arrivals.map((arrival) => {
    if (arrival === null) return null;
    const delta = clamp(Math.round(arrival * TICKS_PER_MS) - ticks, -0x8000, 0x7fff);
    ticks += delta;
    return delta;
  });
}

function statusOf(delta: number | null): number {
  if (delta === null) return LOST;
  return delta >= 0 && delta <= 0xff ? SMALL_DELTA : LARGE_DELTA;
}

/** Writes the kind of chunk that covers the most statuses from `at` on, and returns how many. */
function writeChunk(out: Writer, statuses: readonly number[], at: number): number {
  const width = statuses.slice(at, at + VECTOR_BITS).includes(LARGE_DELTA) ? 2 : 1;
  const symbols = statuses.slice(at, at + VECTOR_BITS / width);
  const run = runLength(statuses, at, MAX_RUN);
  if (run >= symbols.length) {
    out.u16(((statuses[at] as number) << 13) | run);
    return run;
  }
  const vector = symbols.reduce(
    (bits, symbol, index) => bits | (symbol << (VECTOR_BITS - width * (index + 1))),
    0,
  );
  out.u16(VECTOR | (width === 2 ? TWO_BIT_SYMBOLS : 0) | vector);
  return symbols.length;
}
