import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { SequenceMap, UNMAPPED } from '../../src/leg/send/sequence-map.ts';

describe('SequenceMap', () => {
  it('keeps numbers, gaps and late packets as they are until something is left out', () => {
    const map = new SequenceMap();
    expect([65_534, 65_537, 65_535, 65_530].map((input) => map.forward(input))).toEqual([
      65_534, 1, 65_535, 65_530,
    ]);
    expect(map.identity).toBe(true);
  });

  it('closes a pause of many wraps, and refuses a packet from before it', () => {
    const map = new SequenceMap();
    map.forward(10);
    map.suspend();
    expect([map.forward(500_000), map.forward(499_999), map.forward(10)]).toEqual([11, UNMAPPED, UNMAPPED]);
    expect(map.origin(11)).toEqual({ output: 11, first: 500_000, last: 500_000, withheld: 499_989 });
    expect([map.origin(10)?.first, map.origin(9), map.origin(12)]).toEqual([10, undefined, undefined]);
  });

  it('continues after a number that was used before', () => {
    expect(new SequenceMap(65_535).forward(42)).toBe(0);
  });

  it('leads from merged, split and lost packets back to their originals', () => {
    const map = new SequenceMap();
    const outputs = [map.combine(10, 11), map.combine(12, 12), map.combine(12, 12)];
    map.leaveGap(13, 4, 2);
    outputs.push(map.combine(17, 18));
    expect(outputs).toEqual([10, 11, 12, 15]);
    const spans = [10, 11, 12, 13, 14, 15]
      .map((output) => map.origin(output))
      .map(({ first, last }) => `${first}-${last}`);
    expect(spans).toEqual(['10-11', '12-12', '12-12', '13-14', '15-16', '17-18']);
  });

  it('never gives two packets one number, leaves gaps only for losses, and is reversible', () => {
    const fates = fc.array(fc.constantFrom('send', 'send', 'lose', 'skip'), { maxLength: 300 });
    const property = fc.property(fc.nat(70_000), fates, (start, rest) => {
      const map = new SequenceMap();
      const all = ['send', ...rest, 'send'];
      const outputs = new Map();
      for (const [index, fate] of all.entries()) {
        if (fate === 'send') outputs.set(start + index, map.forward(start + index));
        if (fate === 'skip') map.skip(start + index);
      }
      for (const [index, fate] of all.entries()) {
        if (fate === 'lose') outputs.set(start + index, map.forward(start + index));
        if (fate === 'skip') expect(map.forward(start + index)).toBe(UNMAPPED);
      }
      const inOrder = [...outputs].sort(([a], [b]) => a - b);
      expect(inOrder.map(([, output]) => output)).toEqual(
        inOrder.map((_, index) => (start + index) & 0xffff),
      );
      for (const [input, output] of outputs) expect(map.origin(output)?.first).toBe(input);
    });
    fc.assert(property, { seed: 1, numRuns: 100 });
  });
});
