import type { Sequence, Ssrc } from '../numbers.ts';
import type { TransportFeedback } from './packets.ts';
import { check, type Reader } from './reader.ts';
import { clamp, type Writer } from './writer.ts';

/** The FMT of a transport-cc message. */
export const TRANSPORT_CC_FORMAT = 15;
/** The unit of the reference time, in ms. */
export const REFERENCE_UNIT_MS = 64;

/** A packet's status is also the size of its receive delta in bytes. */
const LOST = 0;
const SMALL_DELTA = 1;
const LARGE_DELTA = 2;

const FCI_HEADER = 8;
const MAX_PACKETS = 0xffff;
const TICKS_PER_MS = 4;
const VECTOR = 0x8000;
const TWO_BIT_SYMBOLS = 0x4000;
const VECTOR_BITS = 14;
const MAX_RUN = 0x1fff;

const statuses = new Uint8Array(MAX_PACKETS);
const deltas = new Int16Array(MAX_PACKETS);

/**
 * The feedback control information of one transport-cc message
 * (draft-holmer-rmcat-transport-wide-cc-extensions-01 §3.1). One instance is reused for every message, so
 * reading and writing allocate nothing.
 */
class TransportCcMessage {
  baseSequence: Sequence = 0;
  /** Counts feedback messages, modulo 256. */
  serial = 0;
  /** In `REFERENCE_UNIT_MS`; 24 bits. */
  referenceTime = 0;
  count = 0;
  /**
   * For each of `count` packets from `baseSequence` on: ms after the reference time, or NaN if it is lost.
   */
  readonly arrivals = new Float64Array(MAX_PACKETS);

  /**
   * Reads `bytes[start, end)`. Returns false if that is malformed, or covers more than `maxPackets` packets.
   */
  read(bytes: Uint8Array, start: number, end: number, maxPackets: number): boolean {
    if (start + FCI_HEADER > end) return false;
    const count = uint16(bytes, start + 2);
    this.baseSequence = uint16(bytes, start);
    this.referenceTime = (uint16(bytes, start + 4) << 8) | (bytes[start + 6] as number);
    this.serial = bytes[start + 7] as number;
    this.count = count;
    if (count === 0 || count > maxPackets) return false;

    let at = start + FCI_HEADER;
    for (let index = 0; index < count; at += 2) {
      if (at + 2 > end) return false;
      index = readChunk(uint16(bytes, at), index, count);
    }
    const { arrivals } = this;
    for (let index = 0, ticks = 0; index < count; index++) {
      const status = statuses[index] as number;
      if (status > LARGE_DELTA || at + status > end) return false;
      if (status === SMALL_DELTA) ticks += bytes[at] as number;
      else if (status === LARGE_DELTA) ticks += (uint16(bytes, at) << 16) >> 16;
      arrivals[index] = status === LOST ? Number.NaN : ticks / TICKS_PER_MS;
      at += status;
    }
    return true;
  }

  write(out: Writer): void {
    const { count, arrivals } = this;
    // What rounding or the ±8.19 s limit takes from one delta goes to the next, so errors do not add up.
    for (let index = 0, ticks = 0; index < count; index++) {
      const arrival = arrivals[index] as number;
      statuses[index] = LOST;
      if (Number.isNaN(arrival)) continue;
      const delta = clamp(Math.round(arrival * TICKS_PER_MS) - ticks, -0x8000, 0x7fff);
      ticks += delta;
      deltas[index] = delta;
      statuses[index] = delta >= 0 && delta <= 0xff ? SMALL_DELTA : LARGE_DELTA;
    }
    out.u16(this.baseSequence).u16(count);
    out.u32((this.referenceTime << 8) | (this.serial & 0xff));
    for (let index = 0; index < count; ) index += writeChunk(out, index, count);
    for (let index = 0; index < count; index++) {
      if (statuses[index] === SMALL_DELTA) out.u8(deltas[index] as number);
      else if (statuses[index] === LARGE_DELTA) out.u16(deltas[index] as number);
    }
  }
}

export type { TransportCcMessage };

/** Its contents are valid until the next transport-cc message is read or written. */
export const transportCcMessage = new TransportCcMessage();

export function readTransportFeedback(fci: Reader, ssrc: Ssrc, media: Ssrc): TransportFeedback {
  const message = transportCcMessage;
  const length = fci.remaining;
  const start = fci.skip(length);
  check(length >= FCI_HEADER);
  fci.state.expand(uint16(fci.source, start + 2));
  check(message.read(fci.source, start, start + length, MAX_PACKETS));
  const { baseSequence, serial, referenceTime, count } = message;
  const arrivals = Array.from(message.arrivals.subarray(0, count), (ms) => (Number.isNaN(ms) ? null : ms));
  return { type: 'transport-cc', ssrc, media, baseSequence, serial, referenceTime, arrivals };
}

export function writeTransportFeedback(out: Writer, feedback: TransportFeedback): void {
  const message = transportCcMessage;
  message.baseSequence = feedback.baseSequence;
  message.serial = feedback.serial;
  message.referenceTime = feedback.referenceTime;
  message.count = feedback.arrivals.length;
  message.arrivals.set(feedback.arrivals.map((ms) => ms ?? Number.NaN));
  message.write(out);
}

function uint16(bytes: Uint8Array, at: number): number {
  return ((bytes[at] as number) << 8) | (bytes[at + 1] as number);
}

/** Expands one chunk into `statuses` from `index` on, and returns the index after it. */
function readChunk(chunk: number, index: number, count: number): number {
  if (chunk & VECTOR) {
    const width = chunk & TWO_BIT_SYMBOLS ? 2 : 1;
    for (let shift = VECTOR_BITS - width; shift >= 0 && index < count; shift -= width)
      statuses[index++] = (chunk >> shift) & ((1 << width) - 1);
  } else {
    for (let run = chunk & MAX_RUN; run > 0 && index < count; run--) statuses[index++] = chunk >> 13;
  }
  return index;
}

/** Writes the kind of chunk that covers the most statuses from `from` on, and returns how many. */
function writeChunk(out: Writer, from: number, count: number): number {
  const left = count - from;
  const first = statuses[from] as number;
  let width = 1;
  for (let index = 0; index < VECTOR_BITS && index < left; index++)
    if (statuses[from + index] === LARGE_DELTA) width = 2;
  const symbols = Math.min(VECTOR_BITS / width, left);
  let run = 1;
  while (run < MAX_RUN && run < left && statuses[from + run] === first) run++;
  if (run >= symbols) {
    out.u16((first << 13) | run);
    return run;
  }
  let chunk = VECTOR | (width === 2 ? TWO_BIT_SYMBOLS : 0);
  for (let index = 0; index < symbols; index++)
    chunk |= (statuses[from + index] as number) << (VECTOR_BITS - width * (index + 1));
  out.u16(chunk);
  return symbols;
}
