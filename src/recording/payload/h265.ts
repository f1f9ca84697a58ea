import type { BitReader } from '../../wire/payload/bit-reader.ts';
import { MAX_CODEC_PRIVATE, type TrackHeader } from '../matroska/muxer.ts';
import type { Depacketiser } from './depacketiser.ts';
import { bitsOf, KnownSets, type NalSyntax, setsIn, unitsOf, withLengths } from './nal-units.ts';

/** NAL unit types (H.265 table 7-1). A decoder can start at any from `BROKEN_LINK` to `CLEAN_ACCESS`. */
const BROKEN_LINK = 16;
const CLEAN_ACCESS = 21;
const VPS = 32;
const SPS = 33;
const PPS = 34;
const ACCESS_UNIT_DELIMITER = 35;

const typeOf = (unit: Buffer): number => ((unit[0] ?? 0) >> 1) & 0x3f;

const H265: NalSyntax = {
  headerLength: 2,
  typeOf,
  headerWith: ([first = 0, second = 0], type) => Buffer.of((first & 0x81) | ((type & 0x3f) << 1), second),
  aggregation: 48,
  fragment: 49,
  setTypes: [VPS, SPS, PPS],
  setIdOf(set) {
    if (typeOf(set) === SPS) return readSps(set).id;
    const bits = bitsOf(set.subarray(2));
    return typeOf(set) === VPS ? bits.read(4) : bits.readCode();
  },
};

/**
 * RFC 7798, without decoding order numbers. `earlierSets` came in band before the recording began.
 *
 * A decoder goes on from its earlier pictures at a clean random access picture. If those are missing, it is
 * marked as a broken link (H.265 §7.4.2.2), at which the decoder starts afresh.
 */
export function h265Depacketiser(
  parameters: Record<string, string>,
  earlierSets: readonly Uint8Array[],
): Depacketiser {
  const signalled = ['sprop-vps', 'sprop-sps', 'sprop-pps'].flatMap((name) => setsIn(parameters[name]));
  const sets = new KnownSets(H265, [...signalled, ...earlierSets]);
  return (payloads, followsGap) => {
    const units = unitsOf(H265, payloads)?.filter((unit) => typeOf(unit) !== ACCESS_UNIT_DELIMITER);
    if (!units) return 'broken';
    const others = units.filter((unit) => !sets.keep(unit));
    const slice = others.find((unit) => typeOf(unit) < VPS);
    if (!slice) return 'none';
    // The top bit is first_slice_segment_in_pic_flag.
    if (!((slice[2] ?? 0) & 0x80)) return 'broken';
    const type = typeOf(slice);
    if (type < BROKEN_LINK || type > CLEAN_ACCESS) return { data: withLengths(units, 4) };
    const header = trackHeader(sets.latest);
    const picture = followsGap ? others.map(asBrokenLink) : others;
    return header ? { data: withLengths([...sets.all, ...picture], 4), header } : 'broken';
  };
}

function asBrokenLink(unit: Buffer): Buffer {
  if (typeOf(unit) !== CLEAN_ACCESS) return unit;
  return Buffer.concat([H265.headerWith(unit, BROKEN_LINK), unit.subarray(2)]);
}

/**
 * The private data is an HEVCDecoderConfigurationRecord (ISO/IEC 14496-15 §8.3.3), with 4-byte unit lengths.
 */
function trackHeader([vps, sps, pps]: readonly (Buffer | undefined)[]): TrackHeader | undefined {
  if (!vps || !sps || !pps) return undefined;
  const { configuration, width, height } = readSps(sps);
  if (!configuration) return undefined;
  const arrays = [vps, sps, pps].flatMap((set) => [Buffer.of(typeOf(set), 0, 1), withLengths([set], 2)]);
  const codecPrivate = Buffer.concat([configuration, Buffer.of(3), ...arrays]);
  if (codecPrivate.length > MAX_CODEC_PRIVATE) return undefined;
  return { codecId: 'V_MPEGH/ISO/HEVC', codecPrivate, width, height };
}

/**
 * H.265 §7.3.2.2.1. The size is that after cropping. `configuration` is the record's fixed fields, and is
 * undefined if the set is malformed.
 */
function readSps(sps: Buffer): { id: number; width: number; height: number; configuration?: Buffer } {
  const bits = bitsOf(sps.subarray(2));
  bits.read(4); // sps_video_parameter_set_id
  const subLayers = bits.read(3);
  const isNested = bits.read(1);
  const profileTierLevel = Array.from({ length: 12 }, () => bits.read(8));
  skipSubLayerProfiles(bits, subLayers);
  const id = bits.readCode();
  const chromaFormat = bits.readCode();
  if (chromaFormat === 3) bits.read(1); // separate_colour_plane_flag
  let [width, height] = [bits.readCode(), bits.readCode()];
  if (bits.read(1)) {
    width -= (bits.readCode() + bits.readCode()) * (chromaFormat === 1 || chromaFormat === 2 ? 2 : 1);
    height -= (bits.readCode() + bits.readCode()) * (chromaFormat === 1 ? 2 : 1);
  }
  const extraBitDepths = [bits.readCode(), bits.readCode()];
  if (bits.overrun || width <= 0 || height <= 0) return { id, width, height };
  const configuration = Buffer.from([
    1,
    ...profileTierLevel,
    // The spatial segmentation and the type of parallelism are unknown.
    ...[0xf0, 0, 0xfc],
    0xfc | chromaFormat,
    ...extraBitDepths.map((depth) => 0xf8 | depth),
    // So is the frame rate.
    ...[0, 0],
    ((subLayers + 1) << 3) | (isNested << 2) | 3,
  ]);
  return { id, width, height, configuration };
}

/** H.265 §7.3.3. */
function skipSubLayerProfiles(bits: BitReader, subLayers: number): void {
  if (subLayers === 0) return;
  const lengths = Array.from({ length: 8 }, () => 88 * bits.read(1) + 8 * bits.read(1));
  for (const length of lengths.slice(0, subLayers)) bits.read(length);
}
