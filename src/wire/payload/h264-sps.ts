/** The profiles whose parameter set describes its chroma format. */
const HIGH_PROFILES = [44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244];
const MACROBLOCK_PIXELS = 256;

/** Reads a NAL unit's bits without its emulation prevention bytes. Past the end it reads ones, so every loop ends. */
class Bits {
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

  /** An Exp-Golomb code (H.264 §9.1). */
  code(): number {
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

const bits = new Bits();

/** The coded picture's size, from the body of a sequence parameter set (H.264 §7.3.2.1.1); 0 if it is cut short. */
export function pixelsOfSps(bytes: Uint8Array, start: number, end: number): number {
  bits.open(bytes, start, end);
  const profile = bits.read(24) >> 16;
  bits.code();
  if (HIGH_PROFILES.includes(profile)) skipChromaFormat();
  bits.code();
  skipPictureOrder();
  bits.code();
  bits.read(1);
  const macroblocks = (bits.code() + 1) * (bits.code() + 1) * (2 - bits.read(1));
  return bits.overrun ? 0 : macroblocks * MACROBLOCK_PIXELS;
}

function skipChromaFormat(): void {
  const full = bits.code() === 3;
  if (full) bits.read(1);
  bits.code();
  bits.code();
  if ((bits.read(2) & 1) === 0) return;
  for (let list = 0; list < (full ? 12 : 8); list++) if (bits.read(1)) skipScalingList(list < 6 ? 16 : 64);
}

function skipScalingList(size: number): void {
  for (let index = 0, scale = 8; index < size && scale !== 0; index++) {
    const code = bits.code();
    scale = (scale + (code & 1 ? (code + 1) / 2 : -code / 2)) & 0xff;
  }
}

function skipPictureOrder(): void {
  const type = bits.code();
  if (type === 0) bits.code();
  if (type !== 1) return;
  bits.read(1);
  bits.code();
  bits.code();
  for (let cycle = bits.code(); cycle > 0 && !bits.overrun; cycle--) bits.code();
}
