// The uncompressed header of a VP9 frame (VP9 bitstream specification §6.2).
import { BitReader } from '../../wire/payload/bit-reader.ts';

const SYNC_CODE = 0x498342;
const RGB = 7;
const SUPERBLOCK = 64;
/** The width of a tile, in superblocks. */
const TILE = { least: 4, most: 64 };
/** The bits of each segmentation feature's value, with its sign. */
const FEATURE_BITS = [9, 7, 2, 0];

export type Size = { width: number; height: number };

export interface Vp9Header {
  isKey: boolean;
  isShown: boolean;
  size: Size;
  /** In bits: where show_frame is, and where the header ends. */
  showFrameAt: number;
  length: number;
}

/** Reads one stream's headers in decoding order, since a frame may take its size from an earlier one. */
export class Vp9Headers {
  private readonly references: (Size | undefined)[] = [];

  /** Undefined if the header is malformed, refers to an unknown frame, or only shows an earlier one. */
  read(frame: Buffer): Vp9Header | undefined {
    const bits = new BitReader(frame);
    if (bits.read(2) !== 2) return undefined;
    const profile = bits.read(1) + 2 * bits.read(1);
    if (profile === 3) bits.read(1);
    if (bits.read(1)) return undefined; // show_existing_frame
    const isKey = bits.read(1) === 0;
    const showFrameAt = bits.position;
    const isShown = bits.read(1) === 1;
    const isResilient = bits.read(1) === 1;
    const isIntra = isKey || (!isShown && bits.read(1) === 1);
    if (!isKey && !isResilient) bits.read(2); // reset_frame_context
    if (isIntra && bits.read(24) !== SYNC_CODE) return undefined;
    if (isKey || (isIntra && profile > 0)) skipColour(bits, profile);
    const refreshed = isKey ? 0xff : bits.read(8);
    const size = isIntra ? readSize(bits) : this.readSizeWithReferences(bits);
    if (!size || bits.overrun) return undefined;
    for (let slot = 0; slot < 8; slot++) if (refreshed & (1 << slot)) this.references[slot] = size;
    skipIfPresent(bits, 32); // The render size.
    // allow_high_precision_mv, and whether the interpolation filter is switchable or else which it is.
    if (!isIntra && bits.read(2) % 2 === 0) bits.read(2);
    bits.read(isResilient ? 2 : 4); // The frame context.
    skipFilterAndQuantiser(bits);
    skipSegmentation(bits);
    skipTiles(bits, size.width);
    bits.read(16); // header_size_in_bytes
    return { isKey, isShown, size, showFrameAt, length: bits.position };
  }

  private readSizeWithReferences(bits: BitReader): Size | undefined {
    const slots = [0, 1, 2].map(() => bits.read(4) >> 1);
    const sizedAs = slots.find(() => bits.read(1));
    return sizedAs === undefined ? readSize(bits) : this.references[sizedAs];
  }
}

/**
 * A copy of a shown frame that is decoded and not shown. Unless it is a key frame, it gains an intra_only
 * flag, which moves the rest of the header by one bit.
 */
export function hidden(frame: Buffer, { isKey, showFrameAt, length }: Vp9Header): Buffer {
  const reader = new BitReader(frame);
  const bits = Array.from({ length }, () => reader.read(1));
  bits[showFrameAt] = 0;
  if (!isKey) bits.splice(showFrameAt + 2, 0, 0);
  const header = Buffer.alloc(Math.ceil(bits.length / 8));
  for (const [at, bit] of bits.entries()) header[at >> 3] = (header[at >> 3] ?? 0) | (bit << (7 - (at & 7)));
  return Buffer.concat([header, frame.subarray(Math.ceil(length / 8))]);
}

function readSize(bits: BitReader): Size {
  return { width: bits.read(16) + 1, height: bits.read(16) + 1 };
}

/** Skips `count` fields that each have `length` bits if the flag before them is set. */
function skipIfPresent(bits: BitReader, length: number, count = 1): void {
  for (let field = 0; field < count; field++) if (bits.read(1)) bits.read(length);
}

/** §6.2.2. */
function skipColour(bits: BitReader, profile: number): void {
  if (profile >= 2) bits.read(1);
  const hasSubsampling = profile % 2 === 1;
  if (bits.read(3) !== RGB) bits.read(hasSubsampling ? 4 : 1);
  else if (hasSubsampling) bits.read(1);
}

/** §6.2.8 and §6.2.9. */
function skipFilterAndQuantiser(bits: BitReader): void {
  bits.read(9);
  if (bits.read(1) && bits.read(1)) skipIfPresent(bits, 7, 6);
  bits.read(8);
  skipIfPresent(bits, 5, 3);
}

/** §6.2.11. */
function skipSegmentation(bits: BitReader): void {
  if (!bits.read(1)) return;
  if (bits.read(1)) {
    skipIfPresent(bits, 8, 7);
    if (bits.read(1)) skipIfPresent(bits, 8, 3);
  }
  if (!bits.read(1)) return;
  bits.read(1);
  for (let segment = 0; segment < 8; segment++)
    for (const length of FEATURE_BITS) skipIfPresent(bits, length);
}

/** §6.2.13 and §6.2.14. */
function skipTiles(bits: BitReader, width: number): void {
  const superblocks = Math.ceil(width / SUPERBLOCK);
  let columns = 1;
  while (columns * TILE.most < superblocks) columns *= 2;
  while (superblocks >= 2 * columns * TILE.least && bits.read(1)) columns *= 2;
  skipIfPresent(bits, 1);
}
