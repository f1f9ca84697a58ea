import { BitReader } from './bit-reader.ts';

export interface SequenceHeader {
  width: number;
  height: number;
  /**
   * The four fixed bytes of an AV1CodecConfigurationRecord (AV1 Codec ISO Media File Format Binding §2.3).
   */
  configuration: Buffer;
}

/** The colour primaries, transfer characteristics and matrix coefficients that together mean sRGB. */
const SRGB = 0x010d00;

/**
 * Reads the body of a sequence header OBU (AV1 §5.5). Undefined if it is cut short, or is a still picture's.
 */
export function readSequenceHeader(body: Buffer): SequenceHeader | undefined {
  const bits = new BitReader(body);
  const profile = bits.read(3);
  if (bits.read(2) !== 0) return undefined;
  const { level, tier } = readOperatingPoints(bits);
  const [widthBits, heightBits] = [bits.read(4) + 1, bits.read(4) + 1];
  const [width, height] = [bits.read(widthBits) + 1, bits.read(heightBits) + 1];
  skipCodingTools(bits);
  const colour = readColourConfig(bits, profile);
  const configuration = Buffer.from([0x81, (profile << 5) | level, (tier << 7) | colour, 0]);
  return bits.overrun ? undefined : { width, height, configuration };
}

/** Returns the level and tier of the first operating point, which has every layer. */
function readOperatingPoints(bits: BitReader): { level: number; tier: number } {
  let delayBits = 0;
  if (bits.read(1)) {
    // timing_info(), and then decoder_model_info().
    bits.read(64);
    if (bits.read(1)) bits.readCode();
    if (bits.read(1)) {
      delayBits = bits.read(5) + 1;
      bits.read(42);
    }
  }
  const hasDisplayDelays = bits.read(1);
  const points = Array.from({ length: bits.read(5) + 1 }, () => {
    bits.read(12);
    const level = bits.read(5);
    const tier = level > 7 ? bits.read(1) : 0;
    if (delayBits > 0 && bits.read(1)) bits.read(2 * delayBits + 1);
    if (hasDisplayDelays && bits.read(1)) bits.read(4);
    return { level, tier };
  });
  return points[0] as { level: number; tier: number };
}

/** Skips from frame_id_numbers_present_flag to enable_restoration. */
function skipCodingTools(bits: BitReader): void {
  if (bits.read(1)) bits.read(7);
  bits.read(7);
  const hasOrderHints = bits.read(1);
  if (hasOrderHints) bits.read(2);
  const mayUseScreenTools = bits.read(1) || bits.read(1);
  if (mayUseScreenTools && !bits.read(1)) bits.read(1);
  bits.read(hasOrderHints ? 6 : 3);
}

/** Reads color_config() (AV1 §5.5.2), and returns it as the low seven bits of the record's third byte. */
function readColourConfig(bits: BitReader, profile: number): number {
  const highDepth = bits.read(1);
  const twelveBit = profile === 2 && highDepth ? bits.read(1) : 0;
  const depth = (highDepth << 6) | (twelveBit << 5);
  if (profile !== 1 && bits.read(1)) return depth | 0b11100;
  if ((bits.read(1) && bits.read(24) === SRGB) || profile === 1) return depth;
  bits.read(1);
  const x = twelveBit ? bits.read(1) : 1;
  const y = twelveBit ? x && bits.read(1) : Number(profile === 0);
  return depth | (x << 3) | (y << 2) | (x && y ? bits.read(2) : 0);
}
