import type { Ssrc } from '../numbers.ts';
import { SDES_CNAME, type SdesChunk, type SourceDescription } from './packets.ts';
import type { Reader } from './reader.ts';
import { inGroups, MAX_COUNT, PACKET_TYPE, type Writer } from './writer.ts';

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

/** The packet's end also ends a chunk: nothing is ambiguous if the last terminator is missing. */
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
