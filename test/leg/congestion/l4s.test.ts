import { expect, test, vi } from 'vitest';
import { ECT0, ECT1, NOT_ECT } from '../../../src/wire/datagram.ts';
import { runBadLink } from '../../bench/congestion/bad-links.ts';
import { isVideo, mean, quantile } from '../../bench/congestion/cases.ts';
import { star } from '../../support/sim-cascade.ts';
import { encoder, giveFeedback, joinFollower, joinViewer, tap } from '../../support/sim-congestion.ts';
import { SimRoom } from '../../support/sim-room.ts';

// These are slow to simulate, not timed.
vi.setConfig({ testTimeout: 60_000 });

const options = { ecn: 'l4s' };

function call({ mode = 'sfu', feedback = 'ccfb', path = {}, ...given } = {}) {
  const room = new SimRoom({ mode, options: given.options ?? options });
  const viewer = joinViewer(room, 'viewer', feedback);
  const log = tap(room.network, viewer.downlink.set(path), {
    rate: () => path.rate ?? Number.POSITIVE_INFINITY,
  });
  const publisher = joinFollower(room, 'publisher');
  /** The marks that the viewer's packets have, from a second after now. */
  const marks = () => {
    room.run(1000);
    viewer.clear();
    room.run(500);
    return [...new Set(viewer.rtp.map(({ ecn }) => ecn))];
  };
  return { room, viewer, publisher, log, marks };
}

test.each([
  ['an L4S room, with RFC 8888 feedback', {}, ECT1],
  ['an L4S room, with transport-cc', { feedback: 'transport-cc' }, NOT_ECT],
  ['an L4S room that is a translator', { mode: 'translator' }, NOT_ECT],
  ['any other room', { options: {} }, NOT_ECT],
])('a leg with no a=ecn-capable-rtp in %s', (_, setting, mark) => {
  expect(call(setting).marks()).toEqual([mark]);
});

test('the option can be changed during a call, and a leg that leaves does not stay in the gauge', () => {
  const { room, viewer, marks } = call({ options: {} });
  const set = (options) => room.rooms.putRoom({ id: 'room', mode: 'sfu', options });
  set(options);
  expect(marks()).toEqual([ECT1]);
  expect(viewer.stats()).toMatchObject({
    congestion: { l4s: 'scalable' },
    sessions: [{ ecn: { send: 'active' } }],
  });
  set({ ecn: 'negotiated' });
  expect(marks()).toEqual([NOT_ECT]);
  set(options);
  expect(room.metric('weir_l4s_legs', 'scalable')).toBe(1);
  viewer.leave();
  expect(room.metric('weir_l4s_legs')).toBe(0);
});

const expectL4s = (viewer) => {
  viewer.room.run(2000);
  viewer.clear();
  viewer.room.run(500);
  expect([...new Set(viewer.rtp.map(({ ecn }) => ecn))]).toEqual([ECT1]);
  expect(viewer.stats()).toMatchObject({
    congestion: { l4s: 'scalable' },
    sessions: [{ ecn: { send: 'active' } }],
  });
};

test('L4S goes on after a hold and after a restart', () => {
  const room = new SimRoom({ mode: 'sfu', options, storing: 5 });
  const viewer = joinViewer(room, 'viewer', 'ccfb');
  joinFollower(room, 'publisher');
  expectL4s(viewer);

  const { negotiation } = viewer;
  const sections = negotiation.leg.sections.map((section) => ({ ...section, send: false }));
  viewer.apply({ ...negotiation, leg: { ...negotiation.leg, sections } });
  room.run(500);
  viewer.clear();
  room.run(3000);
  expect(viewer.rtp).toEqual([]);
  viewer.apply(negotiation);
  expectL4s(viewer);

  const { clients } = room.restarted();
  giveFeedback(clients.get('viewer'), 'ccfb');
  encoder(clients.get('publisher'), { ssrc: 1, bitrate: 150_000 });
  expectL4s(clients.get('viewer'));
});

test('a viewer two trunks from the publisher gets L4S', () => {
  const { east, west } = star('sfu', { options });
  joinFollower(east, 'publisher');
  expectL4s(joinViewer(west, 'viewer', 'ccfb'));
});

test.each([
  [{ bleach: true }, 'bleached'],
  [{ ectBlackHole: true }, 'black-hole'],
])('a path with %j is found out, and the call goes on', (path, reason) => {
  const { room, viewer, publisher, marks } = call({ path });
  expect(marks()).toEqual([NOT_ECT]);
  room.run(2000);
  expect(viewer.stats().sessions[0].ecn).toMatchObject({ send: 'failed', reason });
  expect(publisher.video.bitrate).toBe(1_500_000);
});

test('behind an L4S bottleneck the queue stays short, nothing is lost, and the top layer fits', () => {
  const link = { rate: 2e6, markAbove: 2 };
  const { room, queuing95, loss, lines, fps } = runBadLink(link, { feedback: 'ccfb', options, seconds: 12 });
  expect(queuing95).toBeLessThan(10);
  expect({ loss, lines, fps: Math.round(fps) }).toEqual({ loss: 0, lines: 540, fps: 20 });
  expect(room.metric('weir_reported_packets_total', 'marked')).toBeGreaterThan(100);
});

test('an adaptive sender fills most of an L4S bottleneck', () => {
  const { room, viewer, log } = call({ path: { rate: 1.2e6, markAbove: 2 } });
  room.run(15_000);
  const settled = log.filter(({ time }) => time > 5000);
  expect(
    quantile(
      settled.map(({ queued }) => queued),
      0.95,
    ),
  ).toBeLessThan(15);
  expect((mean(settled.map(({ bits }) => bits)) * settled.length) / 10).toBeGreaterThan(0.8 * 1.2e6);
  expect(viewer.stats().congestion.l4s).toBe('scalable');
});

test('the rate is inversely proportional to the share of packets marked', () => {
  const rates = [0.15, 0.3].map((mark) => {
    const { room, log } = call({ path: { mark } });
    room.run(12_000);
    return log
      .filter((packet) => isVideo(packet) && packet.time > 8000)
      .reduce((sum, { bits }) => sum + bits, 0);
  });
  // A classic response goes by the square root, and would give 0.7.
  expect(rates[1] / rates[0]).toBeGreaterThan(0.3);
  expect(rates[1] / rates[0]).toBeLessThan(0.55);
});

test('behind a classic bottleneck, Weir falls back to ECT(0)', () => {
  const { room, viewer, marks } = call({ path: { rate: 1e6, markAbove: 25 } });
  room.run(20_000);
  expect(viewer.stats().congestion.l4s).toBe('classic');
  expect(room.metric('weir_l4s_legs', 'classic')).toBe(1);
  expect(marks()).toContain(ECT0);
  expect(marks()).not.toContain(ECT1);
});
