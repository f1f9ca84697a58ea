import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { addToNtp, compactNtp, fromCompactDelay, toCompactDelay, toNtp } from '../../src/wire/ntp.ts';
import { extendSequence, sequenceDistance, timestampDistance } from '../../src/wire/numbers.ts';
import { forAll, uint } from '../support/properties.ts';

describe('wrapping numbers', () => {
  it('recovers a sequence number within half a cycle, before the first wrap and past 32 bits', () => {
    const near = fc.integer({ min: -70_000, max: 2 ** 40 });
    forAll(fc.tuple(near, fc.integer({ min: -32_768, max: 32_767 })), ([base, step]) => {
      expect(sequenceDistance((base + step) & 0xffff, base & 0xffff)).toBe(step);
      expect(extendSequence((base + step) & 0xffff, base)).toBe(base + step);
    });
  });

  it('measures timestamps across a wrap in either direction', () => {
    forAll(fc.tuple(uint(32), fc.integer()), ([base, step]) => {
      expect(timestampDistance((base + step) >>> 0, base)).toBe(step);
    });
  });
});

describe('NTP time', () => {
  it("gives the values of RFC 3550's round-trip example", () => {
    const sent = toNtp(Date.parse('1995-11-10T11:33:25.125Z'));
    expect(sent).toEqual({ seconds: 0xb44db705, fraction: 0x20000000 });
    expect(compactNtp(sent)).toBe(0xb7052000);
    expect(toCompactDelay(5250)).toBe(0x54000);
    expect(fromCompactDelay(0x62000)).toBeCloseTo(6125, 9);
  });

  it('wraps in 2036', () => {
    expect(toNtp(Date.parse('2036-02-07T06:28:17Z'))).toEqual({ seconds: 1, fraction: 0 });
  });

  it('carries and borrows between fraction and seconds', () => {
    expect(addToNtp({ seconds: 0xffffffff, fraction: 0xc0000000 }, 500)).toEqual({
      seconds: 0,
      fraction: 0x40000000,
    });
    expect(addToNtp({ seconds: 10, fraction: 0x40000000 }, -1500)).toEqual({
      seconds: 8,
      fraction: 0xc0000000,
    });
  });

  it('does not wrap a delay of more than 18 hours into a short one', () => {
    expect(toCompactDelay(19 * 3600_000)).toBe(0xffffffff);
  });
});
