/** Reads bit fields, most significant bit first. Past the end it reads ones, and sets `overrun`. */
export class BitReader {
  overrun = false;
  /** How many bits have been read. */
  position = 0;

  constructor(private readonly bytes: Uint8Array) {}

  read(count: number): number {
    let value = 0;
    for (const end = this.position + count; this.position < end; this.position++) {
      const byte = this.bytes[this.position >> 3];
      this.overrun ||= byte === undefined;
      value = 2 * value + (((byte ?? 0xff) >> (7 - (this.position & 7))) & 1);
    }
    return value;
  }

  /** An Exp-Golomb code: `ue(v)` in H.264 §9.1, and `uvlc()` in AV1 §4.10.3. */
  readCode(): number {
    let zeros = 0;
    while (zeros < 32 && this.read(1) === 0) zeros++;
    return 2 ** zeros - 1 + this.read(zeros);
  }
}
