import type { VideoHeader } from './video-header.ts';

const HAS_PICTURE_ID = 0x80;
const PREDICTED = 0x40;
const HAS_LAYERS = 0x20;
const FLEXIBLE = 0x10;
const FRAME_START = 0x08;

/** Reads the VP9 payload descriptor (RFC 9628 §4.2). */
export function readVp9(header: VideoHeader, bytes: Uint8Array, start: number, end: number): void {
  const flags = bytes[start] as number;
  let at = start + 1;
  let spatial = 0;
  if (flags & HAS_PICTURE_ID) at = header.readPictureId(bytes, start, at);
  if (flags & HAS_LAYERS) {
    spatial = ((bytes[at++] as number) >> 1) & 7;
    if (!(flags & FLEXIBLE)) {
      header.baseIndexAt = at - start;
      header.baseIndex = bytes[at++] as number;
    }
  }
  if (at >= end) header.clear();
  else header.key = (flags & (PREDICTED | FRAME_START)) === FRAME_START && spatial === 0;
}
