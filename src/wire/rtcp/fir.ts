import type { FullIntraRequest } from './packets.ts';
import { check, type Reader } from './reader.ts';
import type { Writer } from './writer.ts';

type Entries = FullIntraRequest['entries'];

export function readFir(fci: Reader): Entries {
  check(fci.remaining > 0);
  return fci.untilEnd(() => ({ media: fci.u32(), serial: fci.u32() >>> 24 }));
}

export function writeFir(out: Writer, entries: Entries): void {
  for (const { media, serial } of entries) out.u32(media).u8(serial).zeros(3);
}
