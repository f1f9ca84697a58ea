/** The values of profile_idc for which a sequence parameter set has fields for the chroma format. */
const HIGH_PROFILES = [44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244];
const MACROBLOCK_SIDE = 16;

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

/** What `readSps` found. It is reused, so that a key frame allocates nothing. */
const coded = { width: 0, height: 0, chromaFormat: 1, fields: 1 };

/**
 * Returns the number of pixels in the coded picture, from the body of a sequence parameter set. Returns 0 if
 * the body is truncated.
 */
export function pixelsOfSps(bytes: Uint8Array, start: number, end: number): number {
  readSps(bytes, start, end);
  return bits.overrun ? 0 : coded.width * coded.height;
}

/**
 * Returns the size of the picture after cropping (H.264 §7.4.2.1.1), or undefined if the body is malformed.
 */
export function sizeOfSps(
  bytes: Uint8Array,
  start: number,
  end: number,
): { width: number; height: number } | undefined {
  readSps(bytes, start, end);
  let { width, height } = coded;
  const { chromaFormat, fields } = coded;
  bits.read(fields); // mb_adaptive_frame_field_flag, if there are two fields, and direct_8x8_inference_flag
  if (bits.read(1)) {
    width -= (bits.expGolomb() + bits.expGolomb()) * (chromaFormat === 1 || chromaFormat === 2 ? 2 : 1);
    height -= (bits.expGolomb() + bits.expGolomb()) * (chromaFormat === 1 ? 2 : 1) * fields;
  }
  return bits.overrun || width <= 0 || height <= 0 ? undefined : { width, height };
}

/** Reads up to and including frame_mbs_only_flag (H.264 §7.3.2.1.1). */
function readSps(bytes: Uint8Array, start: number, end: number): void {
  bits.open(bytes, start, end);
  const profile = bits.read(24) >> 16;
  bits.expGolomb(); // seq_parameter_set_id
  coded.chromaFormat = HIGH_PROFILES.includes(profile) ? readChromaFormat() : 1;
  bits.expGolomb(); // log2_max_frame_num_minus4
  skipPictureOrder();
  bits.expGolomb(); // max_num_ref_frames
  bits.read(1); // gaps_in_frame_num_value_allowed_flag
  coded.width = MACROBLOCK_SIDE * (bits.expGolomb() + 1);
  const rows = bits.expGolomb() + 1;
  coded.fields = 2 - bits.read(1);
  coded.height = MACROBLOCK_SIDE * rows * coded.fields;
}

/** Returns chroma_format_idc, and skips the fields that come with it. */
function readChromaFormat(): number {
  const chromaFormat = bits.expGolomb();
  const full = chromaFormat === 3;
  if (full) bits.read(1);
  bits.expGolomb();
  bits.expGolomb();
  if ((bits.read(2) & 1) === 0) return chromaFormat;
  for (let list = 0; list < (full ? 12 : 8); list++) if (bits.read(1)) skipScalingList(list < 6 ? 16 : 64);
  return chromaFormat;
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
