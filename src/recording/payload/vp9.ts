import type { Depacketiser } from './depacketiser.ts';
import { hidden, Vp9Headers } from './vp9-header.ts';

const HAS_PICTURE_ID = 0x80;
const PREDICTED = 0x40;
const HAS_LAYERS = 0x20;
const FLEXIBLE = 0x10;
const FRAME_START = 0x08;
const HAS_STRUCTURE = 0x02;
const MAX_SPATIAL_LAYERS = 8;

/**
 * RFC 9628 §4. The frames of a picture's spatial layers become one superframe, in which only the largest is
 * shown. Senders mark them all as shown, and ffmpeg's own decoder would then output every one.
 */
export function vp9Depacketiser(): Depacketiser {
  const reader = new Vp9Headers();
  return (payloads) => {
    const layers: Buffer[][] = [];
    for (const payload of payloads) {
      const { startsFrame, length } = readDescriptor(payload);
      if (startsFrame) layers.push([]);
      if (layers.length === 0 || length >= payload.length) return 'broken';
      layers.at(-1)?.push(payload.subarray(length));
    }
    if (layers.length > MAX_SPATIAL_LAYERS) return 'broken';
    const sent = layers.map((parts) => Buffer.concat(parts));
    const headers = sent.map((frame) => reader.read(frame));
    const frames = sent.map((frame, layer) => {
      const [header, next] = [headers[layer], headers[layer + 1]];
      // Only a frame of the same size can take motion vectors from a shown one, and so would decode differently.
      return header?.isShown && next && next.size.width > header.size.width ? hidden(frame, header) : frame;
    });
    const data = Buffer.concat(frames.length === 1 ? frames : [...frames, superframeIndex(frames)]);
    const size = headers[0]?.isKey ? headers.findLast(Boolean)?.size : undefined;
    return { data, header: size && { codecId: 'V_VP9', ...size } };
  };
}

/** RFC 9628 §4.2. */
function readDescriptor(payload: Buffer): { startsFrame: boolean; length: number } {
  let length = 0;
  const next = (): number => payload[length++] ?? 0;
  const flags = next();
  if (flags & HAS_PICTURE_ID && next() & 0x80) next();
  if (flags & HAS_LAYERS) length += flags & FLEXIBLE ? 1 : 2;
  if (flags & FLEXIBLE && flags & PREDICTED) while (next() & 1);
  if (flags & HAS_STRUCTURE) {
    const structure = next();
    // Each spatial layer's width and height.
    if (structure & 0x10) length += 4 * (1 + (structure >> 5));
    for (let pictures = structure & 0x08 ? next() : 0; pictures > 0; pictures--) {
      const references = (next() >> 2) & 3;
      length += references;
    }
  }
  return { startsFrame: (flags & FRAME_START) !== 0, length };
}

/** Lists the frames' lengths in four bytes each (VP9 bitstream specification, Annex B). */
function superframeIndex(frames: readonly Buffer[]): Buffer {
  const index = Buffer.alloc(2 + 4 * frames.length, 0xd8 | (frames.length - 1));
  for (const [number, { length }] of frames.entries()) index.writeUInt32LE(length, 1 + 4 * number);
  return index;
}
