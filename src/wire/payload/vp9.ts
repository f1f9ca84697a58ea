import type { VideoHeader } from './video-header.ts';

const HAS_PICTURE_ID = 0x80;
const PREDICTED = 0x40;
const HAS_LAYERS = 0x20;
const FLEXIBLE = 0x10;
const FRAME_START = 0x08;
const FRAME_END = 0x04;
const HAS_STRUCTURE = 0x02;
const NOT_REFERENCED_ABOVE = 0x01;
/** The U bit of the layer indices. */
const SWITCHING_UP = 0x10;
/** The Y bit of the scalability structure. */
const HAS_SIZES = 0x10;
const FRAME_MARKER = 0b10;

/** Reads the VP9 payload descriptor (RFC 9628 §4.2). */
export function readVp9(header: VideoHeader, bytes: Uint8Array, start: number, end: number): void {
  const flags = bytes[start] as number;
  let at = start + 1;
  if (flags & HAS_PICTURE_ID) at = header.readPictureId(bytes, start, at);
  if (flags & HAS_LAYERS) {
    const indices = bytes[at++] as number;
    header.setLayer((indices >> 1) & 7, indices >> 5);
    header.switchesUp = (indices & SWITCHING_UP) !== 0;
    header.endsFrame = (flags & FRAME_END) !== 0;
    header.standsAlone = (flags & NOT_REFERENCED_ABOVE) !== 0;
    // The F bit counts only with a picture id.
    if (!(flags & FLEXIBLE && flags & HAS_PICTURE_ID)) {
      header.baseIndexAt = at - start;
      header.baseIndex = bytes[at++] as number;
    }
  }
  if (at >= end) {
    header.clear();
    return;
  }
  header.key = (flags & (PREDICTED | FRAME_START)) === FRAME_START && header.spatial === 0;
  // A key frame is not predicted, so no reference indices lie before its structure.
  if (header.key && flags & HAS_STRUCTURE) header.pixels = largestSize(bytes, at, end);
  // ffmpeg never sets the P bit. A sender that encrypts its frames states the structure at each key frame.
  else if (header.key && !(flags & FLEXIBLE) && isInterFrame(bytes[at] as number)) {
    header.key = false;
    header.lacksPredictedBit = true;
  }
}

/** Sets the P bit of the payload at `start`. Without it a browser skips frames that later ones depend on. */
export function markPredicted(bytes: Uint8Array, start: number): void {
  (bytes[start] as number) |= PREDICTED;
}

/** Reads the first byte of a frame's uncompressed header (VP9 Bitstream Specification, §6.2). */
function isInterFrame(first: number): boolean {
  if (first >> 6 !== FRAME_MARKER) return false;
  // The profile's two bits come next, and one more in profile 3. Then show_existing_frame and frame_type.
  return (first & ((first & 0x30) === 0x30 ? 0x06 : 0x0c)) !== 0;
}

/** The pixels of the top spatial layer in the scalability structure at `at`, or 0 (RFC 9628 §4.2.1). */
function largestSize(bytes: Uint8Array, at: number, end: number): number {
  const first = bytes[at] as number;
  const top = at + 1 + 4 * (first >> 5);
  return first & HAS_SIZES && top + 4 <= end ? dimension(bytes, top) * dimension(bytes, top + 2) : 0;
}

function dimension(bytes: Uint8Array, at: number): number {
  return ((bytes[at] as number) << 8) | (bytes[at + 1] as number);
}
