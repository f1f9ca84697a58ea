import { sizeOfSps } from '../../wire/payload/h264-sps.ts';
import { hasRecoveryPoint } from '../../wire/payload/sei.ts';
import { MAX_CODEC_PRIVATE, type TrackHeader } from '../matroska/muxer.ts';
import type { Depacketiser } from './depacketiser.ts';
import { bitsOf, KnownSets, type NalSyntax, setsIn, unitsOf, withLengths } from './nal-units.ts';

const IDR = 5;
const SEI = 6;
const SPS = 7;
const PPS = 8;
const ACCESS_UNIT_DELIMITER = 9;

const typeOf = (unit: Buffer): number => (unit[0] ?? 0) & 0x1f;
const isSlice = (unit: Buffer): boolean => typeOf(unit) >= 1 && typeOf(unit) <= IDR;
const isRecoveryPoint = (unit: Buffer): boolean =>
  typeOf(unit) === SEI && hasRecoveryPoint(unit, 1, unit.length);

const H264: NalSyntax = {
  headerLength: 1,
  typeOf,
  headerWith: ([first = 0], type) => Buffer.of((first & 0xe0) | (type & 0x1f)),
  aggregation: 24,
  fragment: 28,
  setTypes: [SPS, PPS],
  setIdOf: (set) => bitsOf(set.subarray(typeOf(set) === SPS ? 4 : 1)).readCode(),
};

/** Packetization modes 0 and 1 (RFC 6184). `earlierSets` came in band before the recording began. */
export function h264Depacketiser(
  parameters: Record<string, string>,
  earlierSets: readonly Uint8Array[],
): Depacketiser {
  const sets = new KnownSets(H264, [...setsIn(parameters['sprop-parameter-sets']), ...earlierSets]);
  return (payloads) => {
    const units = unitsOf(H264, payloads)?.filter((unit) => typeOf(unit) !== ACCESS_UNIT_DELIMITER);
    if (!units) return 'broken';
    const others = units.filter((unit) => !sets.keep(unit));
    const slice = others.find(isSlice);
    if (!slice) return 'none';
    // The top bit is set if first_mb_in_slice is 0, as it is in the first slice of a picture.
    if (!((slice[1] ?? 0) & 0x80)) return 'broken';
    if (typeOf(slice) !== IDR && !others.some(isRecoveryPoint)) return { data: withLengths(units, 4) };
    const header = trackHeader(sets.latest);
    return header ? { data: withLengths([...sets.all, ...others], 4), header } : 'broken';
  };
}

/**
 * The private data is an AVCDecoderConfigurationRecord (ISO/IEC 14496-15 §5.3.3), with 4-byte unit lengths.
 */
function trackHeader([sps, pps]: readonly (Buffer | undefined)[]): TrackHeader | undefined {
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
