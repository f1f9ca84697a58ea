/** Packets remembered. Retransmitted video arrives far later than the 64 that RFC 3711 §3.3.2 asks for. */
const SIZE = 1024;

/** Which of one SSRC's latest packet indices have been used. */
export class IndexWindow {
  /** A ring: an index has the bit at its value modulo `SIZE`. */
  private readonly bits = new Int32Array(SIZE / 32);

  /** Everything up to `highest` counts as used. */
  constructor(public highest = -1) {
    if (highest >= 0) this.bits.fill(-1);
  }

  /** An index too old to be remembered counts as used. */
  has(index: number): boolean {
    if (index > this.highest) return false;
    if (index <= this.highest - SIZE) return true;
    return ((this.bits[wordOf(index)] as number) & (1 << index)) !== 0;
  }

  add(index: number): void {
    if (index <= this.highest - SIZE) return;
    if (index - this.highest >= SIZE) {
      this.bits.fill(0);
    } else {
      for (let skipped = this.highest + 1; skipped < index; skipped++) {
        (this.bits[wordOf(skipped)] as number) &= ~(1 << skipped);
      }
    }
    (this.bits[wordOf(index)] as number) |= 1 << index;
    if (index > this.highest) this.highest = index;
  }
}

function wordOf(index: number): number {
  return (index & (SIZE - 1)) >> 5;
}
