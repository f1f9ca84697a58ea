import { expect, test } from 'vitest';
import { CircuitBreakers } from '../../src/congestion/circuit-breakers.ts';

const GOOD = { expected: 500, lost: 0, marked: 0, packets: 500, roundTrip: 200 };

/** Gives a report each `interval` ms, and returns what is tripped after each. */
function report(breakers, reports, interval = 2000) {
  return reports.map((fields, index) => {
    breakers.hear(index * interval);
    breakers.observe({ ...GOOD, ...fields }, index * interval);
    return breakers.tripped;
  });
}

test('reports that stand still trip the media timeout at the fifth, and not while nothing is sent', () => {
  const stalled = report(new CircuitBreakers(), [{}, ...Array(5).fill({ expected: 0 })]);
  expect(stalled.indexOf('media-timeout')).toBe(5);
  expect(report(new CircuitBreakers(), Array(20).fill({ expected: 0, packets: 0 })).some(Boolean)).toBe(
    false,
  );
});

test('only a flow that stays ten times faster than TCP trips the congestion breaker', () => {
  // 250 packets a second, against 1 / (0.2 s × √(2p/3)): 19.4 at 10% loss, and 27.4 at 5%.
  expect(report(new CircuitBreakers(), Array(7).fill({ lost: 50 })).indexOf('congestion')).toBe(6);
  expect(report(new CircuitBreakers(), Array(20).fill({ lost: 25 })).some(Boolean)).toBe(false);
});

test('a player that reports seldom is not timed out between its reports', () => {
  const breakers = new CircuitBreakers();
  report(breakers, [{}, {}], 35_000);
  breakers.checkSilence(true, 35_000 + 104_000);
  expect(breakers.tripped).toBeUndefined();
  breakers.checkSilence(true, 35_000 + 106_000);
  expect(breakers.tripped).toBe('rtcp-timeout');
});
