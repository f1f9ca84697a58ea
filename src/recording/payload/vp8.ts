import type { Depacketiser } from './depacketiser.ts';

/** The S bit and the partition index of the descriptor's first byte. */
const POSITION = 0x17;
const FRAME_START = 0x10;
const START_CODE = 0x9d012a;

/** RFC 7741 §4. */
export const depacketiseVp8: Depacketiser = (payloads) => {
  if (((payloads[0]?.[0] ?? 0) & POSITION) !== FRAME_START) return 'broken';
  const data = Buffer.concat(payloads.map((payload) => payload.subarray(descriptorLength(payload))));
  if (data.length < 3) return 'broken';
  if (data.readUInt8(0) & 1) return { data };
  // A key frame has a start code and its size after the frame tag (RFC 6386 §9.1).
  if (data.length < 10 || data.readUIntBE(3, 3) !== START_CODE) return 'broken';
  const [width, height] = [data.readUInt16LE(6) & 0x3fff, data.readUInt16LE(8) & 0x3fff];
  return { data, header: { codecId: 'V_VP8', width, height } };
};

/** RFC 7741 §4.2. */
function descriptorLength([first = 0, flags = 0, pictureId = 0]: Buffer): number {
  if (!(first & 0x80)) return 1;
  const pictureIdLength = flags & 0x80 ? 1 + (pictureId >> 7) : 0;
  return 2 + pictureIdLength + (flags & 0x40 ? 1 : 0) + (flags & 0x30 ? 1 : 0);
}
