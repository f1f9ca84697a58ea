import { hasRecoveryPoint } from './sei.ts';
import type { VideoHeader } from './video-header.ts';

/** The NAL unit types of intra random access point pictures, at which a decoder can start. */
const FIRST_IRAP = 16;
const LAST_IRAP = 21;
const VPS = 32;
const PPS = 34;
const PREFIX_SEI = 39;
const AGGREGATION = 48;
const FRAGMENT = 49;
const FRAGMENT_START = 0x80;

const isIrap = (type: number): boolean => type >= FIRST_IRAP && type <= LAST_IRAP;
const typeAt = (bytes: Uint8Array, at: number): number => ((bytes[at] as number) >> 1) & 0x3f;

/** Reads an H.265 payload that has no decoding order numbers (RFC 7798 §4.4). */
export function readH265(header: VideoHeader, bytes: Uint8Array, start: number, end: number): void {
  const type = typeAt(bytes, start);
  if (type === FRAGMENT) {
    const fragment = bytes[start + 2] as number;
    if (fragment & FRAGMENT_START && (fragment & 0x3f) < VPS)
      readUnit(header, fragment & 0x3f, bytes, start + 3, end);
    else if (start + 3 < end) noteSlice(header, fragment & 0x3f);
  } else if (type === AGGREGATION) {
    for (let at = start + 2; at + 4 < end; ) {
      const next = at + 2 + (((bytes[at] as number) << 8) | (bytes[at + 1] as number));
      if (next > end) return;
      readUnit(header, typeAt(bytes, at + 2), bytes, at + 4, next);
      at = next;
    }
  } else {
    readUnit(header, type, bytes, start + 2, end);
  }
}

function readUnit(header: VideoHeader, type: number, bytes: Uint8Array, body: number, end: number): void {
  if (body >= end) return;
  noteSlice(header, type);
  if (type === PREFIX_SEI) header.hasRecoveryPoint ||= hasRecoveryPoint(bytes, body, end);
  if (type === VPS) header.key = true;
  if (type >= VPS && type <= PPS) header.hasParameterSet = true;
  // The top bit is first_slice_segment_in_pic_flag. A decoder can start only at a picture's first slice.
  else if (isIrap(type) && (bytes[body] as number) & 0x80) header.idr = true;
}

function noteSlice(header: VideoHeader, type: number): void {
  if (type < VPS) header.hasSlice = true;
  if (isIrap(type)) header.hasIdrSlice = true;
}
