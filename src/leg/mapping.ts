import { isDeepStrictEqual } from 'node:util';
import type { Format } from './description.ts';

/** How one m-line's payload types and header extension ids translate to another's. */
export interface Mapping {
  /** By the source's payload type. */
  readonly formats: readonly (Format | undefined)[];
  /** By the source's extension id; 0 where the extension is not carried. */
  readonly extensionIds: Uint8Array;
  /**
   * By the source's payload type, the ratio of the two clock rates where they differ, which only DTMF's may.
   * It is absent if none do.
   */
  readonly clockRatios?: readonly (number | undefined)[];
}

const EXTENSION_IDS = 256;
const MAX_SHARED_TABLES = 256;
const tables = new Map<string, Uint8Array>();

/**
 * A table for `Mapping.extensionIds`, from pairs of a source's id and the id to send it under. Equal tables
 * are one object, which therefore stays in the processor's cache while a packet is copied to many receivers.
 */
export function extensionTable(pairs: readonly (readonly [from: number, to: number])[]): Uint8Array {
  const key = pairs.join(' ');
  let table = tables.get(key);
  if (!table) {
    table = new Uint8Array(EXTENSION_IDS);
    for (const [from, to] of pairs) table[from] = to;
    if (tables.size >= MAX_SHARED_TABLES) tables.clear();
    tables.set(key, table);
  }
  return table;
}

export const NO_MAPPING: Mapping = { formats: [], extensionIds: extensionTable([]) };

/** Whether a packet comes out the same under both mappings. */
export function mapAlike(one: Mapping, other: Mapping): boolean {
  return (
    one.extensionIds === other.extensionIds &&
    one.formats.every((format, type) => format?.payloadType === other.formats[type]?.payloadType) &&
    isDeepStrictEqual(one.clockRatios, other.clockRatios)
  );
}
