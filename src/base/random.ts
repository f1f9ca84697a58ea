import { randomFillSync } from 'node:crypto';

/** A uniform draw from [0, 1). Passed in, so that a simulation can seed it. */
export type Random = () => number;

const pool = new Uint32Array(1024);
let unused = 0;

/** From the system's secure generator, with 48 bits to a draw. */
export const systemRandom: Random = () => {
  if (unused === 0) unused = randomFillSync(pool).length;
  return (pool[--unused] as number) / 2 ** 32 + ((pool[--unused] as number) >>> 16) / 2 ** 48;
};

/** A uniform unsigned integer of at most 32 bits. */
export function randomBits(random: Random, bits: number): number {
  return Math.floor(random() * 2 ** bits);
}
