import { expect, test } from 'vitest';
import {
  deliveredBits,
  isAudio,
  isPadding,
  RMCAT,
  runCoupled,
  runLayers,
  runRmcat,
} from '../../bench/congestion/cases.ts';

// The benchmark's main cases, on one seed. They are slow to simulate, not timed.
const SLOW = 120_000;

test('a bulk transfer neither starves the video nor fills the queue', { timeout: SLOW }, () => {
  const { jain, used, roundTrip } = runCoupled({ rate: 2e6, seconds: 50 });
  expect(jain).toBeGreaterThanOrEqual(0.99);
  expect(used).toBeGreaterThanOrEqual(0.95);
  expect(roundTrip).toBeLessThanOrEqual(120);
});

test('on a short path too, the transfer gets no more than its share', { timeout: SLOW }, () => {
  expect(runCoupled({ rate: 2e6, delay: 10, seconds: 25 }).jain).toBeGreaterThanOrEqual(0.99);
});

test('priorities are not ignored', { timeout: SLOW }, () => {
  const { shares } = runCoupled({ rate: 2e6, priority: 2, seconds: 25 });
  expect(Math.abs(shares[0] - 0.66)).toBeLessThanOrEqual(0.02);
});

test('beside a transfer that it does not control, video keeps a low rate and never stops', {
  timeout: SLOW,
}, () => {
  const [video] = runCoupled({ rate: 2e6, coupling: 'active', seconds: 40 }).flows;
  const inSecond = (second) => deliveredBits(video.filter(({ time }) => Math.floor(time / 1000) === second));
  const rates = Array.from({ length: 20 }, (_, index) => inSecond(20 + index));
  expect(Math.min(...rates)).toBeGreaterThan(150_000);
  expect(Math.max(...rates)).toBeLessThan(400_000);
});

test('a link of varying capacity is neither wasted nor overrun, with marks to go by', {
  timeout: SLOW,
}, () => {
  const { used, queuing, loss } = runRmcat(RMCAT['5.1'], { path: { markAbove: 20 } });
  expect(used).toBeGreaterThanOrEqual(0.85);
  expect(queuing).toBeLessThanOrEqual(30);
  expect(loss).toBeLessThan(0.001);
});

// With the later seeds, the step up to the middle layer meets a link that is full of padding.
test.each([
  ['transport-cc', 1],
  ['transport-cc', 9],
  ['ccfb', 1],
  ['ccfb', 4],
])('with %s and seed %i, layers follow the link without oscillating', { timeout: SLOW }, (feedback, seed) => {
  const { room, log, pictures, fitted, recovered } = runLayers({
    feedback,
    seed,
    falls: 4,
    recovers: 30,
    seconds: 46,
  });
  expect(pictures.findLast(({ second }) => second < 0.5).width).toBe(1280);
  expect(fitted).toBeLessThanOrEqual(3);
  expect(recovered).toBeLessThanOrEqual(15);
  expect(pictures.filter(({ second }) => second > 7 && second < 30).length).toBeLessThanOrEqual(1);
  expect(pictures.at(-1).width).toBe(1280);
  expect(log.filter((packet) => packet.dropped && packet.time > 5000)).toEqual([]);
  expect(log.filter((packet) => isAudio(packet) && packet.dropped).length).toBeLessThan(15);
  expect(log.filter(isPadding).length).toBe(room.metric('weir_probe_packets_total'));
  expect(room.eventsOf('congestion.changed').map(({ state }) => state)).toEqual(['limited']);
});
