import { expect, test, vi } from 'vitest';
import { LINKS, runBadLink } from '../../bench/congestion/bad-links.ts';
import { isVideo } from '../../bench/congestion/cases.ts';
import { joinFollower, joinViewer, tap } from '../../support/sim-congestion.ts';
import { PLAYOUT_ID } from '../../support/sim-player.ts';
import { SimRoom } from '../../support/sim-room.ts';

// These are slow to simulate, not timed.
vi.setConfig({ testTimeout: 60_000 });

test.each([
  ['loss-5', 0.05, 0.01],
  ['bursts-10', 0.1, 0.05],
])('on %s the loss is repaired, and the top layer stays', (link, loss, mostFrozen) => {
  const { room, viewer, frozen, lines } = runBadLink(LINKS[link], { seconds: 20 });
  expect(frozen).toBeLessThanOrEqual(mostFrozen);
  expect(lines).toBe(540);
  expect(viewer.stats().congestion.backgroundLoss / loss).toBeCloseTo(1, 0);
  expect(room.metric('weir_loss_trials_total', 'background')).toBeGreaterThan(0);
  expect(room.metric('weir_loss_trials_total', 'limit')).toBe(0);
});

test("a policer's rate is found and kept to, and probing it does not freeze the picture", () => {
  const { room, viewer, frozen, lines, firstPicture, loss } = runBadLink(LINKS.policed, { seconds: 20 });
  expect(viewer.stats().congestion.policedBitrate / LINKS.policed.rate).toBeCloseTo(1, 0.5);
  expect(room.metric('weir_probe_packets_total')).toBeGreaterThan(0);
  expect({ frozen, lines }).toEqual({ frozen: 0, lines: 270 });
  expect(firstPicture).toBeLessThan(1);
  expect(loss).toBeLessThan(0.01);
});

test('the top layer returns once a policer is gone', () => {
  const rate = (second) => (second < 3 ? 800_000 : 5e6);
  const { viewer, shown } = runBadLink({ ...LINKS.policed, rate }, { seconds: 14 });
  expect(shown.some(({ width }) => width === 270)).toBe(true);
  expect(shown.at(-1).width).toBe(540);
  expect(viewer.stats().congestion.policedBitrate).toBeUndefined();
});

test('a shallow queue is not overrun', () => {
  expect(runBadLink(LINKS.shallow, { seconds: 20 }).audioLoss).toBeLessThan(0.02);
});

test.each([1e6, 1_450_000])('an adaptive sender settles just below a policer of %i bit/s', (rate) => {
  const room = new SimRoom({ mode: 'sfu' });
  const viewer = joinViewer(room, 'viewer', 'ccfb');
  const log = tap(room.network, viewer.downlink.set({ rate, bucket: 240 }), { rate: () => rate });
  const { video } = joinFollower(room, 'publisher');
  room.run(20_000);
  const settled = log.filter((packet) => packet.time > 8000 && isVideo(packet));
  expect(settled.filter(({ dropped }) => dropped).length / settled.length).toBeLessThan(0.02);
  expect(video.bitrate).toBeGreaterThan(0.7 * rate);
});

test.each([
  [300, 'transport-cc', 0.8],
  [300, 'ccfb', 0.8],
  [2000, 'transport-cc', 3],
])('an outage of %i ms, with %s, leaves the leg unlimited', (ms, feedback, longest) => {
  const each = ({ second, room, viewer }) => {
    if (second !== 4) return;
    const until = room.network.now + ms;
    for (const path of [viewer.uplink, viewer.downlink]) path.set({ drop: ({ time }) => time < until });
  };
  const { viewer, shown, longestFreeze } = runBadLink({}, { seconds: 6, feedback, each });
  expect(longestFreeze).toBeGreaterThan(0.25);
  expect(longestFreeze).toBeLessThan(longest);
  expect(shown.at(-1).width).toBe(540);
  expect(viewer.stats().congestion.state).toBe('unlimited');
});

test('a viewer is asked to delay playout while it keeps losing packets, up to its limit', () => {
  const asked = [];
  const each = ({ second, viewer }) => {
    if (second === 5) viewer.downlink.set({ loss: 0 });
    asked.push(viewer.stats().routes.find(({ kind }) => kind === 'video')?.playoutDelay);
  };
  const viewing = { congestion: { maxPlayoutDelay: 110 } };
  runBadLink(LINKS['loss-5'], { seconds: 19, each, viewing });
  expect([asked[1], asked[5], asked[15], asked[21]]).toEqual([undefined, 110, 110, undefined]);
});

test.each(['a hold', 'a long mute'])('a playout delay is withdrawn after %s', (kind) => {
  const { room, viewer } = runBadLink(LINKS['loss-5'], { seconds: 4 });
  const delaysAsked = () => {
    viewer.clear();
    room.run(2000);
    const video = viewer.rtp.filter(({ payloadType }) => payloadType === 96);
    return [...new Set(video.map(({ extensions }) => extensions[PLAYOUT_ID]?.readUInt16BE() ?? 'none'))];
  };
  expect(Math.min(...delaysAsked())).toBeGreaterThan(0);
  for (const path of [viewer.downlink, viewer.uplink]) path.set({ loss: 0 });

  const { negotiation } = viewer;
  const publisher = room.clients.get('publisher');
  const sections = negotiation.leg.sections.map((section) => ({ ...section, send: false }));
  if (kind === 'a hold') viewer.apply({ ...negotiation, leg: { ...negotiation.leg, sections } });
  else publisher.set({ mute: true });
  room.run(kind === 'a hold' ? 1000 : 22_000);
  expect(delaysAsked()).toEqual([]);
  viewer.apply(negotiation);
  publisher.set({ mute: false });
  // The two bytes hold the least delay, 0, and the top four bits of the greatest.
  expect(delaysAsked()).toEqual([3]);
  room.run(5000);
  expect(delaysAsked()).toEqual(['none']);
});

test('packets whose feedback is lost do not count as lost, or lower the estimate', () => {
  const each = ({ second, viewer }) => second === 0 && viewer.uplink.set({ loss: 0.3 });
  const { viewer, room, lines } = runBadLink({ rate: 700_000 }, { seconds: 8, each });
  expect(room.metric('weir_reported_packets_total', 'lost')).toBeLessThanOrEqual(
    viewer.downlink.counts.overflowed,
  );
  expect(lines).toBe(270);
});
