import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FlowStateExchange, share } from '../../src/congestion/flow-state.ts';
import { allocateLayers, PAUSED } from '../../src/congestion/layer-allocator.ts';

const flow = (priority, desired = Number.POSITIVE_INFINITY) => ({ priority, desired });
const shares = (total, flows) => flows.map((each) => share(total, flows).get(each));

test('what a satisfied flow leaves is not wasted, nor split evenly', () => {
  expect(shares(1000, [flow(2), flow(4, 100), flow(1)])).toEqual([600, 100, 300]);
});

test('a desired rate of zero, which spins the printed loop, ends like any other', () => {
  expect(shares(900, [flow(1, 0), flow(1), flow(2)])).toEqual([0, 300, 600]);
});

test('no flow gets more than it wants, and nothing is left while one wants more', () => {
  const flows = fc.array(fc.record({ priority: fc.integer({ min: 1, max: 8 }), desired: fc.nat(1e6) }));
  fc.assert(
    fc.property(fc.nat(5e6), flows, (total, all) => {
      const rates = shares(total, all);
      const sum = (values) => values.reduce((a, b) => a + b, 0);
      expect(rates.every((rate, index) => rate >= 0 && rate <= all[index].desired)).toBe(true);
      expect(sum(rates)).toBeCloseTo(Math.min(total, sum(all.map(({ desired }) => desired))), 3);
    }),
  );
});

test.each([
  ['active', [900_000, 800_000, 850_000]],
  ['conservative', [750_000, 750_000, 800_000]],
])('the %s algorithm follows RFC 8699 §5.3', (algorithm, totals) => {
  const exchange = Object.assign(new FlowStateExchange(), { algorithm, total: 1e6 });
  const updates = [
    [300_000, 0],
    [300_000, 199],
    [450_000, 200],
  ];
  const seen = updates.map(([calculated, now]) => {
    exchange.update(400_000, calculated, now, 100);
    return exchange.total;
  });
  expect(seen).toEqual(totals);
});

const video = (fields) => ({ priority: 1, levels: [100, 300, 1000], level: 2, mayStepUp: true, ...fields });
const levels = (flows, rate, proven = rate) =>
  flows.map((each) => allocateLayers(flows, rate, proven).levels.get(each));

test('videos whose equal shares would each fit nothing are not all paused', () => {
  expect(levels([video(), video({ priority: 2 }), video()], 250)).toEqual([0, 0, PAUSED]);
});

test('a newcomer is not left paused while another holds the top layer', () => {
  expect(levels([video(), video({ level: PAUSED })], 1000)).toEqual([1, 1]);
});

test('a rate that would keep a level does not also take it, which would oscillate', () => {
  expect(levels([video({ level: 1 })], 310)).toEqual([1]);
  expect(levels([video({ level: 0 })], 310)).toEqual([0]);
  expect(levels([video({ level: 0 })], 400, 310)).toEqual([0]);
  expect(levels([video({ level: 0 })], 400)).toEqual([1]);
});
