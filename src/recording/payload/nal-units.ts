// What H.264 and H.265 have in common: NAL units, in RTP and in Matroska.
import { BitReader } from '../../wire/payload/bit-reader.ts';
import { MAX_CODEC_PRIVATE } from '../matroska/muxer.ts';

const FRAGMENT_START = 0x80;
const FRAGMENT_END = 0x40;
const MAX_SET_ID = 255;

export interface NalSyntax {
  headerLength: number;
  typeOf(unit: Buffer): number;
  /** A copy of a unit's header, with the type that is in the low bits of `type`. */
  headerWith(unit: Buffer, type: number): Buffer;
  /** The types of aggregation packets and of fragments. Those of NAL units are below both. */
  aggregation: number;
  fragment: number;
  /** The types of the parameter sets, in the order that a decoder needs them. */
  setTypes: readonly number[];
  setIdOf(set: Buffer): number;
}

/** The NAL units in the payloads (RFC 6184 §5.6 to §5.8, RFC 7798 §4.4). Undefined if one is incomplete. */
export function unitsOf(syntax: NalSyntax, payloads: readonly Buffer[]): Buffer[] | undefined {
  const { headerLength } = syntax;
  const units: Buffer[] = [];
  let fragments: Buffer[] | undefined;
  for (const payload of payloads) {
    const type = syntax.typeOf(payload);
    if (type === syntax.fragment) {
      const flags = payload[headerLength] ?? 0;
      if (flags & FRAGMENT_START) fragments = [syntax.headerWith(payload, flags)];
      if (!fragments) return undefined;
      fragments.push(payload.subarray(headerLength + 1));
      if (!(flags & FRAGMENT_END)) continue;
      units.push(Buffer.concat(fragments));
      fragments = undefined;
    } else if (type === syntax.aggregation) {
      for (let at = headerLength; at + 2 < payload.length; ) {
        const end = at + 2 + payload.readUInt16BE(at);
        if (end > payload.length) return undefined;
        if (end > at + 2) units.push(payload.subarray(at + 2, end));
        at = end;
      }
    } else if (type < syntax.aggregation) units.push(payload);
  }
  return fragments ? undefined : units;
}

/** A stream's parameter sets. They go before every key frame, so that a player can start at any of those. */
export class KnownSets {
  private readonly byType: Map<number, Map<number, Buffer>>;

  constructor(
    private readonly syntax: NalSyntax,
    sets: readonly Uint8Array[],
  ) {
    this.byType = new Map(syntax.setTypes.map((type) => [type, new Map()]));
    for (const set of sets) this.keep(Buffer.from(set));
  }

  get all(): Buffer[] {
    return [...this.byType.values()].flatMap((sets) => [...sets.values()]);
  }

  /** The latest set of each type. */
  get latest(): (Buffer | undefined)[] {
    return [...this.byType.values()].map((sets) => [...sets.values()].at(-1));
  }

  /** Returns whether the unit is a parameter set. */
  keep(unit: Buffer): boolean {
    const sets = this.byType.get(this.syntax.typeOf(unit));
    if (!sets) return false;
    const id = this.syntax.setIdOf(unit);
    if (id > MAX_SET_ID || unit.length >= MAX_CODEC_PRIVATE) return true;
    sets.delete(id);
    // The copy keeps the set from holding on to the whole batch that it came in.
    sets.set(id, Buffer.from(unit));
    return true;
  }
}

/** The sets in the value of an `sprop` parameter. */
export function setsIn(parameter: string | undefined): Buffer[] {
  return parameter?.split(',').map((set) => Buffer.from(set, 'base64')) ?? [];
}

/** Reads part of a unit, less its emulation prevention bytes (H.264 §7.4.1, H.265 §7.4.2). */
export function bitsOf(body: Buffer): BitReader {
  return new BitReader(body.filter((byte, at) => byte !== 3 || body[at - 1] !== 0 || body[at - 2] !== 0));
}

/** Joins units, each after its length in `width` bytes. */
export function withLengths(units: readonly Buffer[], width: number): Buffer {
  return Buffer.concat(
    units.flatMap((unit) => {
      const length = Buffer.alloc(width);
      length.writeUIntBE(unit.length, 0, width);
      return [length, unit];
    }),
  );
}
