import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DependencyDescriptor } from '../../src/wire/dependency-descriptor.ts';
import { bytes, damaged, forAll } from '../support/properties.ts';
import { descriptor } from '../support/sim-scalable.ts';

const KEY = descriptor({ start: true, end: false, key: true, spatial: 0, temporal: 0, frameNumber: 7 });
const DELTA = descriptor({ start: false, end: true, key: false, spatial: 2, temporal: 1, frameNumber: 8 });

/** Reads `value` from between bytes of `filler`. */
function read(value, structure, filler = 0) {
  const result = new DependencyDescriptor();
  const memory = Buffer.concat([Buffer.alloc(3, filler), value, Buffer.alloc(300, filler)]);
  return result.read(memory, 3, value.length, structure) ? result : undefined;
}

test("a key frame's structure gives later frames their layers, with template ids that wrap", () => {
  const key = read(KEY);
  expect(key).toMatchObject({ startsFrame: true, hasReferences: false, switchesUp: true, frameNumber: 7 });
  expect(key.attached).toMatchObject({ targetCount: 9, pixels: 1280 * 720 });
  expect(read(DELTA)).toBeUndefined();
  expect(read(DELTA, key.attached)).toMatchObject({
    spatial: 2,
    temporal: 1,
    endsFrame: true,
    switchesUp: false,
  });
});

test('active targets are written after the flags and any structure, and before the rest', () => {
  const { attached, activeTargets } = read(KEY);
  const rewrite = (value, mask) => new DependencyDescriptor().withActiveTargets(value, attached, mask);
  expect(activeTargets).toBe(0b111_111_111);
  expect(rewrite(DELTA, 0b000_011_011).toString('hex')).toBe(`${DELTA.toString('hex')}406c`);
  expect(rewrite(rewrite(DELTA, 0b111), 0b000_011_011).subarray(0, 5)).toEqual(rewrite(DELTA, 0b000_011_011));
  expect(read(rewrite(KEY, 0b101))).toMatchObject({ attached, activeTargets: 0b101, hasReferences: false });
  const alone = descriptor({ start: true, end: true, spatial: 1, temporal: 0, frameNumber: 9, alone: true });
  expect(read(rewrite(alone, 0b111_000), attached)).toMatchObject({ standsAlone: true, switchesUp: true });
});

test('a truncated structure is refused', () => {
  for (let length = 0; length < KEY.length; length++) expect(read(KEY.subarray(0, length))).toBeUndefined();
});

test('no descriptor throws, or depends on the bytes around it', () => {
  const { attached } = read(KEY);
  forAll(fc.oneof(bytes(0, 255), damaged(fc.constantFrom(KEY, DELTA))), (value) => {
    const result = read(value, attached);
    expect(read(value, attached, 0xff)).toEqual(result);
    const rewritten = new DependencyDescriptor().withActiveTargets(Buffer.from(value), attached, 1);
    expect(rewritten && read(rewritten, attached).activeTargets).toBe(result && 1);
    expect(result?.attached?.templates.length ?? 0).toBeLessThanOrEqual(64);
  });
});
