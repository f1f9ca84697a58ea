/**
 * How many indices are remembered. Retransmitted video arrives far later than the 64 that RFC 3711 §3.3.2
 * asks for.
 */
const SIZE = 1024;

/** Which of one SSRC's latest packet indices have been used. */
export class IndexWindow {
  /** Every index from this one up to `highest` is used, so a packet in order changes `highest` alone. */
  private runStart = 0;
  /**
   * The indices before `runStart`, as a ring: an index has the bit at its value modulo `SIZE`. Made at the
   * first gap.
   */
  private bits: Int32Array | undefined;

  /** Everything up to `highest` counts as used. */
  constructor(public highest = -1) {}

  /** An index too old to be remembered counts as used. */
  has(index: number): boolean {
    if (index > this.highest) return false;
    if (index >= this.runStart || index <= this.highest - SIZE || !this.bits) return true;
    return ((this.bits[wordOf(index)] as number) & (1 << index)) !== 0;
  }

  add(index: number): void {
    if (index > this.highest + 1) this.startRun(index);
    if (index > this.highest) this.highest = index;
    else if (!this.has(index)) ((this.bits as Int32Array)[wordOf(index)] as number) |= 1 << index;
  }

  /** Moves the present run, and the gap from it to `index`, into the ring. */
  private startRun(index: number): void {
    this.bits ??= new Int32Array(SIZE / 32);
    const { bits, highest } = this;
    for (let earlier = Math.max(this.runStart, index - SIZE); earlier < index; earlier++) {
      if (earlier <= highest) (bits[wordOf(earlier)] as number) |= 1 << earlier;
      else (bits[wordOf(earlier)] as number) &= ~(1 << earlier);
    }
    this.runStart = index;
  }
}

function wordOf(index: number): number {
  return (index & (SIZE - 1)) >> 5;
}
