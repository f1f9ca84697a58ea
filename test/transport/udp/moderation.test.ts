import { expect, test } from 'vitest';
import { Moderation } from '../../../src/transport/udp/moderation.ts';

/** Reads one packet at a time at `rate` per second, from `start` for 100 ms. Returns the last verdict. */
function feed(moderation: Moderation, rate: number, start = 0): boolean {
  let verdict = false;
  for (let now = start; now < start + 100; now += 1000 / rate) verdict = moderation.shouldGather(1, { now });
  return verdict;
}

test('packets are delayed only while the rate makes it pay', () => {
  const moderation = new Moderation(0.2);
  expect(feed(moderation, 9000)).toBe(false);
  expect(feed(moderation, 11_000, 100)).toBe(true);
  expect(feed(moderation, 9000, 200)).toBe(false);
});

test('the same rate in bursts is not worth waiting for, until it is twice as high', () => {
  const inBursts = (rate) => {
    const moderation = new Moderation(0.2);
    let verdict = false;
    for (let now = 0; now < 100; now += 10_000 / rate) verdict = moderation.shouldGather(10, { now });
    return verdict;
  };
  expect([11_000, 19_000, 21_000].map(inBursts)).toEqual([false, false, true]);
});

test('a busy worker waits neither in a lull nor with a backlog', () => {
  const moderation = new Moderation(0.2);
  feed(moderation, 50_000);
  expect([0, 1, 63, 64, 128].filter((count) => moderation.shouldGather(count, { now: 100 }))).toEqual([
    1, 63,
  ]);
});

test('an interval of zero never waits', () => {
  expect(feed(new Moderation(0), 1e6)).toBe(false);
});

test('a worker whose packets can all wait does so at any rate, but not with a backlog', () => {
  const moderation = Object.assign(new Moderation(0.2), { maxDelay: 10 });
  expect([0, 1, 64].filter((count) => moderation.shouldGather(count, { now: 0 }))).toEqual([0, 1]);
  expect(moderation.interval).toBe(10);
  expect(feed(Object.assign(new Moderation(0), { maxDelay: 10 }), 1000)).toBe(false);
});
