import { BitReader } from '../../wire/payload/bit-reader.ts';
import { sizeOfSps } from '../../wire/payload/h264-sps.ts';
import { MAX_CODEC_PRIVATE, type TrackHeader } from '../matroska/muxer.ts';
import type { Depacketiser } from './depacketiser.ts';

const IDR = 5;
const SPS = 7;
const PPS = 8;
const ACCESS_UNIT_DELIMITER = 9;
const STAP_A = 24;
const FU_A = 28;
const FRAGMENT_START = 0x80;
const FRAGMENT_END = 0x40;
const MAX_SET_ID = 255;

const typeOf = (unit: Buffer): number => (unit[0] ?? 0) & 0x1f;
const isSlice = (unit: Buffer): boolean => typeOf(unit) >= 1 && typeOf(unit) <= IDR;

/**
 * Packetization modes 0 and 1 (RFC 6184 §5.6 to §5.8). It keeps the parameter sets, from
 * `sprop-parameter-sets` or from the stream, and puts them before every IDR picture, so that a player can
 * start at any of those.
 */
export function h264Depacketiser(parameters: Record<string, string>): Depacketiser {
  const sets = { [SPS]: new Map<number, Buffer>(), [PPS]: new Map<number, Buffer>() };
  /** Returns whether the unit is a parameter set. */
  const keep = (unit: Buffer): boolean => {
    const type = typeOf(unit);
    if (type !== SPS && type !== PPS) return false;
    const id = new BitReader(unit.subarray(type === SPS ? 4 : 1)).readCode();
    // The copy keeps the set from holding on to the whole batch that it came in.
    if (id <= MAX_SET_ID && unit.length < MAX_CODEC_PRIVATE) sets[type].set(id, Buffer.from(unit));
    return true;
  };
  for (const set of parameters['sprop-parameter-sets']?.split(',') ?? []) keep(Buffer.from(set, 'base64'));

  return (payloads) => {
    const units = unitsOf(payloads)?.filter((unit) => typeOf(unit) !== ACCESS_UNIT_DELIMITER);
    if (!units) return 'broken';
    const others = units.filter((unit) => !keep(unit));
    const slice = others.find(isSlice);
    if (!slice) return 'none';
    // The top bit is set if first_mb_in_slice is 0, as it is in the first slice of a picture.
    if (!((slice[1] ?? 0) & 0x80)) return 'broken';
    if (typeOf(slice) !== IDR) return { data: withLengths(units, 4) };
    const [sequenceSets, pictureSets] = [[...sets[SPS].values()], [...sets[PPS].values()]];
    const header = trackHeader(sequenceSets.at(-1), pictureSets.at(-1));
    return header ? { data: withLengths([...sequenceSets, ...pictureSets, ...others], 4), header } : 'broken';
  };
}

/** The NAL units in the payloads. Undefined if one is incomplete. */
function unitsOf(payloads: readonly Buffer[]): Buffer[] | undefined {
  const units: Buffer[] = [];
  let fragments: Buffer[] | undefined;
  for (const payload of payloads) {
    if (typeOf(payload) === FU_A) {
      const [indicator = 0, flags = 0] = payload;
      if (flags & FRAGMENT_START) fragments = [Buffer.of((indicator & 0xe0) | (flags & 0x1f))];
      if (!fragments) return undefined;
      fragments.push(payload.subarray(2));
      if (!(flags & FRAGMENT_END)) continue;
      units.push(Buffer.concat(fragments));
      fragments = undefined;
    } else if (typeOf(payload) === STAP_A) {
      for (let at = 1; at + 2 < payload.length; ) {
        const end = at + 2 + payload.readUInt16BE(at);
        if (end > payload.length) return undefined;
        if (end > at + 2) units.push(payload.subarray(at + 2, end));
        at = end;
      }
    } else if (typeOf(payload) < STAP_A) units.push(payload);
  }
  return fragments ? undefined : units;
}

/**
 * The private data is an AVCDecoderConfigurationRecord (ISO/IEC 14496-15 §5.3.3), with 4-byte unit lengths.
 */
function trackHeader(sps: Buffer | undefined, pps: Buffer | undefined): TrackHeader | undefined {
  const size = sps && sizeOfSps(sps, 1, sps.length);
  if (!size || !pps) return undefined;
  const codecPrivate = Buffer.concat([
    Buffer.of(1, ...sps.subarray(1, 4), 0xff, 0xe1),
    withLengths([sps], 2),
    Buffer.of(1),
    withLengths([pps], 2),
  ]);
  if (codecPrivate.length > MAX_CODEC_PRIVATE) return undefined;
  return { codecId: 'V_MPEG4/ISO/AVC', codecPrivate, ...size };
}

function withLengths(units: readonly Buffer[], width: number): Buffer {
  return Buffer.concat(
    units.flatMap((unit) => {
      const length = Buffer.alloc(width);
      length.writeUIntBE(unit.length, 0, width);
      return [length, unit];
    }),
  );
}
