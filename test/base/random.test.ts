import { expect, test } from 'vitest';
import { randomBits, systemRandom } from '../../src/base/random.ts';

test('draws stay in range, and do not come round again when the pool is refilled', () => {
  const draws = Array.from({ length: 5000 }, systemRandom);
  expect(draws.filter((draw) => !(draw >= 0 && draw < 1))).toEqual([]);
  expect(new Set(draws).size).toBe(draws.length);
  expect(new Set(draws.map((draw) => randomBits(() => draw, 32) & 0x0f)).size).toBe(16);
});
