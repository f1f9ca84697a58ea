/** The values of profile_idc for which a sequence parameter set has fields for the chroma format. */
const HIGH_PROFILES = [44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244];
const MACROBLOCK_PIXELS = 256;

/**
 * Reads the bits of a NAL unit, skipping its emulation prevention bytes. Past the end it sets `overrun` and
 * returns ones, so that a loop over a truncated unit ends.
 */
class BitReader {
  overrun = false;
  private bytes: Uint8Array = new Uint8Array(0);
  private at = 0;
  private end = 0;
  private recent = 0;
  private left = 0;

  open(bytes: Uint8Array, start: number, end: number): void {
    this.bytes = bytes;
    this.at = start;
    this.end = end;
    this.recent = 0xffff;
    this.left = 0;
    this.overrun = false;
  }

  read(count: number): number {
    let value = 0;
    for (; count > 0; count--) {
      if (this.left === 0) this.load();
      value = 2 * value + ((this.recent >> --this.left) & 1);
    }
    return value;
  }

  /** Reads an unsigned Exp-Golomb code (H.264 §9.1). */
  expGolomb(): number {
    let zeros = 0;
    while (zeros < 32 && this.read(1) === 0) zeros++;
    return 2 ** zeros - 1 + this.read(zeros);
  }

  private load(): void {
    if (this.recent === 0 && this.bytes[this.at] === 3) {
      this.at++;
      this.recent = 3;
    }
    this.overrun ||= this.at >= this.end;
    this.recent = ((this.recent << 8) | (this.overrun ? 0xff : (this.bytes[this.at++] as number))) & 0xffff;
    this.left = 8;
  }
}

const bits = new BitReader();

/**
 * Returns the number of pixels in the coded picture, from the body of a sequence parameter set (H.264
 * §7.3.2.1.1). Returns 0 if the body is truncated.
 */
export function pixelsOfSps(bytes: Uint8Array, start: number, end: number): number {
  bits.open(bytes, start, end);
  const profile = bits.read(24) >> 16;
  bits.expGolomb(); // seq_parameter_set_id
  if (HIGH_PROFILES.includes(profile)) skipChromaFormat();
  bits.expGolomb(); // log2_max_frame_num_minus4
  skipPictureOrder();
  bits.expGolomb(); // max_num_ref_frames
  bits.read(1); // gaps_in_frame_num_value_allowed_flag
  // The next fields are the width, the height, and frame_mbs_only_flag, which doubles the height if it is 0.
  const macroblocks = (bits.expGolomb() + 1) * (bits.expGolomb() + 1) * (2 - bits.read(1));
  return bits.overrun ? 0 : macroblocks * MACROBLOCK_PIXELS;
}

function skipChromaFormat(): void {
  const full = bits.expGolomb() === 3;
  if (full) bits.read(1);
  bits.expGolomb();
  bits.expGolomb();
  if ((bits.read(2) & 1) === 0) return;
  for (let list = 0; list < (full ? 12 : 8); list++) if (bits.read(1)) skipScalingList(list < 6 ? 16 : 64);
}

function skipScalingList(size: number): void {
  for (let index = 0, scale = 8; index < size && scale !== 0; index++) {
    const code = bits.expGolomb();
    scale = (scale + (code & 1 ? (code + 1) / 2 : -code / 2)) & 0xff;
  }
}

function skipPictureOrder(): void {
  const type = bits.expGolomb();
  if (type === 0) bits.expGolomb();
  if (type !== 1) return;
  bits.read(1);
  bits.expGolomb();
  bits.expGolomb();
  for (let cycle = bits.expGolomb(); cycle > 0 && !bits.overrun; cycle--) bits.expGolomb();
}
