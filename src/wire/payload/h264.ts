import { pixelsOfSps } from './h264-sps.ts';
import { hasRecoveryPoint } from './sei.ts';
import type { VideoHeader } from './video-header.ts';

const IDR = 5;
const SEI = 6;
const SPS = 7;
const PPS = 8;
const STAP_A = 24;
const FU_A = 28;
const FRAGMENT_START = 0x80;

/** Reads an H.264 payload in packetization mode 0 or 1 (RFC 6184 §5.6 to §5.8). */
export function readH264(header: VideoHeader, bytes: Uint8Array, start: number, end: number): void {
  const type = (bytes[start] as number) & 0x1f;
  if (type === FU_A) {
    const fragment = bytes[start + 1] as number;
    if (fragment & FRAGMENT_START) readUnit(header, fragment & 0x1f, bytes, start + 2, end);
    else if (start + 2 < end) noteSlice(header, fragment & 0x1f);
  } else if (type === STAP_A) {
    for (let at = start + 1; at + 2 < end; ) {
      const next = at + 2 + (((bytes[at] as number) << 8) | (bytes[at + 1] as number));
      if (next > end) return;
      readUnit(header, (bytes[at + 2] as number) & 0x1f, bytes, at + 3, next);
      at = next;
    }
  } else {
    readUnit(header, type, bytes, start + 1, end);
  }
}

function readUnit(header: VideoHeader, type: number, bytes: Uint8Array, body: number, end: number): void {
  if (body >= end) return;
  noteSlice(header, type);
  if (type === SEI) header.hasRecoveryPoint ||= hasRecoveryPoint(bytes, body, end);
  if (type === SPS || type === PPS) header.hasParameterSet = true;
  if (type === SPS) {
    header.key = true;
    header.pixels = pixelsOfSps(bytes, body, end);
  } else if (type === IDR && (bytes[body] as number) & 0x80) {
    // The top bit means first_mb_in_slice = 0. A decoder can start only at a picture's first slice.
    header.idr = true;
  }
}

function noteSlice(header: VideoHeader, type: number): void {
  if (type <= IDR) header.hasSlice = true;
  if (type === IDR) header.hasIdrSlice = true;
}
