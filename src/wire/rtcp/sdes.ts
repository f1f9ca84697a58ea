import type { Ssrc } from '../numbers.ts';
import { SDES_CNAME, type SdesChunk, type SourceDescription } from './packets.ts';
import type { Reader } from './reader.ts';
import { inGroups, MAX_COUNT, MAX_TEXT, PACKET_TYPE, type Writer } from './writer.ts';

const END = 0;

export function cnameChunk(ssrc: Ssrc, cname: string): SdesChunk {
  return { ssrc, items: [{ id: SDES_CNAME, value: Buffer.from(cname) }] };
}

export function cnameOf(chunk: SdesChunk): string | undefined {
  return chunk.items.find((item) => item.id === SDES_CNAME)?.value.toString();
}

export function readSourceDescription(body: Reader, count: number): SourceDescription {
  return { type: 'sdes', chunks: body.times(count, () => readChunk(body)) };
}

/** Reads one chunk. A missing terminator is accepted at the end of the packet, where it is not ambiguous. */
function readChunk(body: Reader): SdesChunk {
  const chunk: SdesChunk = { ssrc: body.u32(), items: [] };
  while (body.remaining > 0) {
    const id = body.u8();
    if (id === END) break;
    chunk.items.push({ id, value: body.bytes(body.u8()) });
  }
  body.align();
  return chunk;
}

export function descriptionSize({ chunks }: SourceDescription): number {
  return chunks.reduce(
    (size, chunk) => size + chunkSize(chunk),
    4 * Math.max(1, Math.ceil(chunks.length / MAX_COUNT)),
  );
}

function chunkSize({ items }: SdesChunk): number {
  const text = items.reduce((size, { value }) => size + 2 + Math.min(value.length, MAX_TEXT), 0);
  // A chunk is the SSRC, the items, and one to four zero bytes that end it on a 32-bit boundary.
  return 4 + ((text + 4) & ~3);
}

export function writeSourceDescription(out: Writer, description: SourceDescription): void {
  for (const chunks of inGroups(description.chunks, MAX_COUNT)) {
    out.packet(PACKET_TYPE.sdes, chunks.length, () => {
      for (const { ssrc, items } of chunks) {
        out.u32(ssrc);
        for (const { id, value } of items) out.u8(id).text(value);
        out.u8(END).align();
      }
    });
  }
}
