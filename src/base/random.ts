import { randomInt } from 'node:crypto';

/** A uniform draw from [0, 1). Passed in, so that a simulation can seed it. */
export type Random = () => number;

const RANGE = 2 ** 47;

export const systemRandom: Random = () => randomInt(RANGE) / RANGE;

/** A uniform unsigned integer of at most 32 bits. */
export function randomBits(random: Random, bits: number): number {
  return Math.floor(random() * 2 ** bits);
}
