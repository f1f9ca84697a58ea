import type { VideoHeader } from './video-header.ts';

const EXTENDED = 0x80;
/** The mask for the S bit and the partition index. A frame starts where S is set and the index is 0. */
const POSITION = 0x17;
const FRAME_START = 0x10;
const HAS_PICTURE_ID = 0x80;
const HAS_BASE_INDEX = 0x40;
const HAS_TEMPORAL = 0x20;
const HAS_KEY_INDEX = 0x10;
/** The length of a key frame's header: the frame tag, the start code and the dimensions (RFC 6386 §9.1). */
const KEY_FRAME_HEADER = 10;

/** Reads the VP8 payload descriptor, and the frame header if a frame starts here (RFC 7741 §4.2, §4.3). */
export function readVp8(header: VideoHeader, bytes: Uint8Array, start: number, end: number): void {
  const first = bytes[start] as number;
  let at = start + 1;
  if (first & EXTENDED) {
    const flags = bytes[at++] as number;
    if (flags & HAS_PICTURE_ID) at = header.readPictureId(bytes, start, at);
    if (flags & HAS_BASE_INDEX) {
      header.baseIndexAt = at - start;
      header.baseIndex = bytes[at++] as number;
    }
    if (flags & HAS_TEMPORAL) {
      header.temporal = (bytes[at] as number) >> 6;
      header.layerSync = ((bytes[at] as number) & 0x20) !== 0;
    }
    if (flags & HAS_KEY_INDEX) {
      header.keyIndexAt = at - start;
      header.keyIndex = (bytes[at] as number) & 0x1f;
    }
    if (flags & (HAS_TEMPORAL | HAS_KEY_INDEX)) at++;
  }
  if (at > end) header.clear();
  if ((first & POSITION) !== FRAME_START || at + KEY_FRAME_HEADER > end) return;
  header.key =
    ((bytes[at] as number) & 1) === 0 &&
    bytes[at + 3] === 0x9d &&
    bytes[at + 4] === 0x01 &&
    bytes[at + 5] === 0x2a;
  if (header.key) header.pixels = dimension(bytes, at + 6) * dimension(bytes, at + 8);
}

function dimension(bytes: Uint8Array, at: number): number {
  return (bytes[at] as number) | (((bytes[at + 1] as number) & 0x3f) << 8);
}
