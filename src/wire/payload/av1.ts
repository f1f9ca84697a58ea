import { readSequenceHeader } from './av1-sequence-header.ts';
import type { VideoHeader } from './video-header.ts';

const CONTINUES_OBU = 0x80;
const NEW_SEQUENCE = 0x08;
const SEQUENCE_HEADER = 1;
const HAS_EXTENSION = 0x04;
const HAS_SIZE = 0x02;

/**
 * Reads from the aggregation header whether the packet starts a key frame (RTP Payload Format for AV1, §4.4),
 * and then the picture's size.
 */
export function readAv1(header: VideoHeader, bytes: Uint8Array, start: number, end: number): void {
  header.key =
    end - start > 1 && ((bytes[start] as number) & (CONTINUES_OBU | NEW_SEQUENCE)) === NEW_SEQUENCE;
  if (header.key) header.pixels = pixelsOf(Buffer.from(bytes.buffer, bytes.byteOffset + start, end - start));
}

/**
 * The size in the sequence header that is the payload's first OBU, or 0. A packet's only OBU has no length
 * before it.
 */
function pixelsOf(payload: Buffer): number {
  const count = (payload.readUInt8(0) >> 4) & 3;
  const at = count === 1 ? 1 : afterLeb128(payload, 1);
  const first = payload[at] ?? 0;
  if (first >> 3 !== SEQUENCE_HEADER) return 0;
  const headerEnd = at + (first & HAS_EXTENSION ? 2 : 1);
  const size = readSequenceHeader(
    payload.subarray(first & HAS_SIZE ? afterLeb128(payload, headerEnd) : headerEnd),
  );
  return size ? size.width * size.height : 0;
}

function afterLeb128(bytes: Buffer, start: number): number {
  let at = start;
  while ((bytes[at] ?? 0) & 0x80) at++;
  return at + 1;
}
