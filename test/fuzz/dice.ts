import { seededRandom } from '../support/random.ts';

/** Seeded choices. */
export class Dice {
  #random;

  constructor(seed: number) {
    this.#random = seededRandom(seed);
  }

  below = (bound: number) => Math.floor(this.#random() * bound);
  oneIn = (odds: number) => this.below(odds) === 0;
  pick = (choices) => choices[this.below(choices.length)];
  some = (choices) => choices.filter(() => this.oneIn(2));

  bytes(length: number) {
    const bytes = Buffer.alloc(length, this.below(256));
    for (let at = 0; at < Math.min(length, 24); at++) bytes[at] = this.below(256);
    return bytes;
  }

  /** Changes a few of the first bytes, and may cut the rest. */
  damage(original: Buffer) {
    const bytes = Buffer.from(original);
    for (let edits = 1 + this.below(3); edits > 0; edits--)
      bytes[this.below(Math.min(bytes.length, 96))] = this.below(256);
    return this.oneIn(4) ? bytes.subarray(0, this.below(bytes.length)) : bytes;
  }
}
