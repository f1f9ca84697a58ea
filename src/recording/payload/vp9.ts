import { BitReader } from '../../wire/payload/bit-reader.ts';
import type { Depacketiser } from './depacketiser.ts';

const HAS_PICTURE_ID = 0x80;
const PREDICTED = 0x40;
const HAS_LAYERS = 0x20;
const FLEXIBLE = 0x10;
const FRAME_START = 0x08;
const HAS_STRUCTURE = 0x02;
const MAX_SPATIAL_LAYERS = 8;
const SYNC_CODE = 0x498342;
const RGB = 7;

type Size = { width: number; height: number };

/** RFC 9628 §4. The frames of a picture's spatial layers become one superframe. */
export const depacketiseVp9: Depacketiser = (payloads) => {
  const layers: Buffer[][] = [];
  let largest: Size | undefined;
  for (const payload of payloads) {
    const { startsFrame, length, size } = readDescriptor(payload);
    if (startsFrame) layers.push([]);
    if (layers.length === 0 || length >= payload.length) return 'broken';
    layers.at(-1)?.push(payload.subarray(length));
    largest ??= size;
  }
  const frames = layers.map((parts) => Buffer.concat(parts));
  const [base] = frames;
  if (!base || frames.length > MAX_SPATIAL_LAYERS) return 'broken';
  const data = frames.length === 1 ? base : Buffer.concat([...frames, superframeIndex(frames)]);
  const size = keyFrameSize(base);
  return { data, header: size && { codecId: 'V_VP9', ...((frames.length > 1 && largest) || size) } };
};

/** RFC 9628 §4.2. `size` is that of the top spatial layer, if the descriptor has a scalability structure. */
function readDescriptor(payload: Buffer): { startsFrame: boolean; length: number; size: Size | undefined } {
  let length = 0;
  const next = (): number => payload[length++] ?? 0;
  const flags = next();
  if (flags & HAS_PICTURE_ID && next() & 0x80) next();
  if (flags & HAS_LAYERS) length += flags & FLEXIBLE ? 1 : 2;
  if (flags & FLEXIBLE && flags & PREDICTED) while (next() & 1);
  let size: Size | undefined;
  if (flags & HAS_STRUCTURE) {
    const structure = next();
    for (let layer = 0; structure & 0x10 && layer <= structure >> 5; layer++)
      size = { width: 256 * next() + next(), height: 256 * next() + next() };
    for (let pictures = structure & 0x08 ? next() : 0; pictures > 0; pictures--) {
      const references = (next() >> 2) & 3;
      length += references;
    }
  }
  return { startsFrame: (flags & FRAME_START) !== 0, length, size };
}

/** Lists the frames' lengths in four bytes each (VP9 bitstream specification, Annex B). */
function superframeIndex(frames: readonly Buffer[]): Buffer {
  const index = Buffer.alloc(2 + 4 * frames.length, 0xd8 | (frames.length - 1));
  for (const [number, { length }] of frames.entries()) index.writeUInt32LE(length, 1 + 4 * number);
  return index;
}

/** Reads the uncompressed header (VP9 bitstream specification §6.2). Undefined unless it is a key frame's. */
function keyFrameSize(frame: Buffer): Size | undefined {
  const bits = new BitReader(frame);
  if (bits.read(2) !== 2) return undefined;
  const profile = bits.read(1) + 2 * bits.read(1);
  if (profile === 3) bits.read(1);
  // Both show_existing_frame and frame_type must be 0.
  if (bits.read(4) >> 2 !== 0 || bits.read(24) !== SYNC_CODE) return undefined;
  if (profile >= 2) bits.read(1);
  const hasSubsampling = profile % 2 === 1;
  if (bits.read(3) !== RGB) bits.read(hasSubsampling ? 4 : 1);
  else if (hasSubsampling) bits.read(1);
  const size = { width: bits.read(16) + 1, height: bits.read(16) + 1 };
  return bits.overrun ? undefined : size;
}
