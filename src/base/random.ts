import { randomFillSync } from 'node:crypto';

/**
 * Returns a uniform number in [0, 1). Code takes it as a parameter, so that a simulation can use a seeded
 * one.
 */
export type Random = () => number;

const pool = new Uint32Array(1024);
let unused = 0;

/** Draws 48 bits from the system's secure generator. */
export const systemRandom: Random = () => {
  if (unused === 0) unused = randomFillSync(pool).length;
  return (pool[--unused] as number) / 2 ** 32 + ((pool[--unused] as number) >>> 16) / 2 ** 48;
};

/** A uniform unsigned integer of at most 32 bits. */
export function randomBits(random: Random, bits: number): number {
  return Math.floor(random() * 2 ** bits);
}
