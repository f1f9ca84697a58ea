import { expect, test, vi } from 'vitest';
import { isAudio, isVideo } from '../../bench/congestion/cases.ts';
import {
  bundle,
  CCFB,
  encoder,
  giveFeedback,
  joinFollower,
  joinSimulcast,
  joinViewer,
  TRANSPORT_CC,
  tap,
  voice,
} from '../../support/sim-congestion.ts';
import { ECN, opus, SimRoom, vp8 } from '../../support/sim-room.ts';
import { readVp8, vp8Rtx } from '../../support/sim-video.ts';
import { joinWebRtc } from '../../support/sim-webrtc.ts';

vi.setConfig({ testTimeout: 60_000 });

function call(feedback = 'ccfb', viewing = {}, join = joinSimulcast) {
  const room = new SimRoom({ mode: 'sfu' });
  const viewer = joinViewer(room, 'viewer', feedback, viewing);
  const publisher = join(room, 'publisher');
  /** What the viewer gets in the next `ms`. */
  const watch = (ms) => {
    viewer.clear();
    room.run(ms);
    const pictures = viewer.rtp.filter(({ payloadType }) => payloadType === 96).map(readVp8);
    const audio = viewer.rtp.filter(({ payloadType }) => payloadType === 111).length;
    return { widths: [...new Set(pictures.map(({ width }) => width))], audio };
  };
  const states = () => room.eventsOf('congestion.changed').map(({ state, breaker }) => breaker ?? state);
  room.run(3000);
  return { room, viewer, publisher, watch, states };
}

/** One video that takes no notice of any limit. */
const steady =
  (bitrate, width = 640, ...attributes) =>
  (room, id) =>
    encoder(room.join(id, vp8Rtx('sendonly', ...attributes)), { ssrc: 1, bitrate, width });

test.each([
  ['5% of packets lost at random', { loss: 0.05 }],
  ['jitter', { jitter: 20 }],
  ['a longer route', { delay: 120 }],
  ['key frames that queue for a moment', { rate: 2_400_000 }],
])('a link that is wide enough is not limited for %s', (_, path) => {
  const { room, viewer, watch } = call();
  viewer.downlink.set(path);
  const { ssrc } = viewer.stats().routes.find(({ kind }) => kind === 'video');
  room.network.every(3000, () => viewer.report(0xfeed, [], { type: 'pli', ssrc: 0xfeed, media: ssrc }));
  expect(watch(12_000).widths).toEqual([1280]);
  expect(room.metric('weir_probe_packets_total')).toBe(0);
});

test('a stall is not taken for a narrow link', () => {
  const { room, viewer, watch } = call();
  room.network.every(1030, (count) => {
    viewer.downlink.set({ delay: 65 });
    room.network.timeline.timer(() => viewer.downlink.set({ delay: 200 })).after(60);
    room.network.timeline.timer(() => viewer.downlink.set({ delay: 50 })).after(100 + count);
  });
  expect(watch(10_000).widths).toEqual([1280]);
});

test("a step in the receiver's clock does not starve it for good", () => {
  const { room, viewer, watch } = call();
  viewer.feedback.clockOffset += 400;
  room.run(20_000);
  expect(watch(1000).widths).toEqual([1280]);
});

test('when feedback stops the rate falls, the breaker trips, and audio goes on; both undo', () => {
  const { room, viewer, watch, states } = call();
  viewer.feedback.muted = true;
  room.run(5000);
  expect(watch(1000)).toEqual({ widths: [], audio: 50 });
  room.run(11_000);
  expect(states()).toEqual(['silent', 'rtcp-timeout']);
  expect(room.metric('weir_congestion_paused_routes')).toBe(1);
  viewer.feedback.muted = false;
  room.run(3000);
  expect(watch(1000).widths).toEqual([1280]);
  expect(states().at(-1)).toBe('unlimited');
  expect(room.metric('weir_congested_legs') + room.metric('weir_congestion_paused_routes')).toBe(0);
});

test('a leg that never reports on what it is sent is left alone', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const [mute, sender] = [room.join('mute', vp8(...CCFB)), room.join('sender', vp8(...CCFB))];
  steady(300_000)(room, 'publisher');
  sender.report(7);
  room.run(40_000);
  expect(sender.rtp.length).toBe(mute.rtp.length);
  expect(mute.rtp.at(-1).time).toBeGreaterThan(room.network.now - 50);
  expect(sender.stats().congestion).toBeUndefined();
});

test('a leg that leaves while limited does not stay in the gauges, or keep a timer', () => {
  const { room, viewer, publisher } = call();
  viewer.downlink.set({ rate: 70_000 });
  room.run(5000);
  expect([room.metric('weir_congested_legs'), room.metric('weir_congestion_paused_routes')]).toEqual([1, 1]);
  viewer.leave();
  publisher.leave();
  room.run(100);
  const sampled = room.metric('weir_congestion_target_bytes_per_second');
  room.run(5000);
  expect(room.metric('weir_congested_legs') + room.metric('weir_congestion_paused_routes')).toBe(0);
  expect(room.metric('weir_congestion_target_bytes_per_second')).toBe(sampled);
});

test('the video that is paused is not the one with priority', () => {
  const options = { congestion: { priority: { sources: { second: 4 } } } };
  const { room, viewer, watch } = call('ccfb', { options }, steady(300_000, 111));
  steady(300_000, 222)(room, 'second');
  viewer.downlink.set({ rate: 480_000 });
  room.run(6000);
  expect(watch(10_000).widths).toEqual([222]);
  viewer.set({ congestion: { priority: { sources: { publisher: 4 } } } });
  room.run(6000);
  expect(watch(2000).widths).toEqual([111]);
});

test('receiver reports alone bring the layer down, and trials bring it back', () => {
  const { room, viewer, watch } = call('reports');
  viewer.downlink.set({ rate: 400_000 });
  room.run(5000);
  expect(watch(1000).widths).toEqual([320]);
  viewer.downlink.set({ rate: 3e6 });
  room.run(50_000);
  expect(watch(1000).widths).toEqual([1280]);
});

test('a REMB is obeyed, but not one that only trails what is sent', () => {
  const attributes = [
    'rtcp-fb:* goog-remb',
    'extmap:4 http://www.webrtc.org/experiments/rtp-hdrext/abs-send-time',
  ];
  const { room, viewer, watch } = call('reports', { attributes });
  const streams = viewer.stats().routes.map(({ ssrc }) => ssrc);
  const estimate = (bitrate) => {
    viewer.report(0xfeed, [], { type: 'remb', ssrc: 0xfeed, bitrate, streams });
    room.run(600);
    return watch(400).widths;
  };
  expect([estimate(300_000), estimate(900_000), estimate(700_000)]).toEqual([[1280], [1280], [640]]);
  const { time, extensions } = viewer.rtp.at(-1);
  expect(extensions[4].readUIntBE(0, 3) / 2 ** 18).toBeCloseTo(((time - 50) % 64_000) / 1000, 3);
});

test.each(['reports', 'transport-cc'])(
  'beside %s, the very first marks in ECN feedback lower the rate',
  (feedback) => {
    const { room, viewer } = call(feedback, { attributes: ECN });
    const { ssrc: media, packets } = viewer.stats().routes.find(({ kind }) => kind === 'video');
    const highestSequence = viewer.rtp.findLast(({ ssrc }) => ssrc === media).sequence;
    const counters = { ect0: packets - 20, ect1: 0, ce: 20, notEct: 0, lost: 0, duplicates: 0 };
    viewer.report(0xfeed, [], { type: 'ecn', ssrc: 0xfeed, media, highestSequence, counters });
    room.run(60);
    expect(viewer.stats().congestion).toMatchObject({ state: 'limited', feedback });
    expect(viewer.stats().congestion.targetBitrate).toBeLessThan(1_700_000);
  },
);

test("a sender that ignores REMB fills Weir's queue: packets are marked before any is dropped, and audio passes them", () => {
  const { room, viewer } = call('ccfb', { attributes: ECN }, steady(1_500_000, 640, 'rtcp-fb:96 goog-remb'));
  voice(room.join('speaker', opus('sendonly')), 5);
  room.run(1000);
  const log = tap(room.network, viewer.downlink.set({ rate: 300_000 }), { rate: () => 300_000 });
  while (room.metric('weir_pacer_marked_packets_total') === 0) room.run(20);
  expect(viewer.stats().drops).toEqual({});
  room.run(4000);
  expect(viewer.stats().drops['pacer-overflow']).toBeGreaterThan(0);
  expect(log.filter((packet) => isVideo(packet) && packet.ecn === 3).length).toBeGreaterThan(10);
  const times = log.filter(isAudio).map(({ time }) => time);
  expect(new Set(times.slice(1).map((time, index) => Math.round(time - times[index])))).toEqual(
    new Set([20]),
  );
  expect(viewer.stats().routes.find(({ kind }) => kind === 'video').state).toBe('local-paused');
});

test('the rate kept beside a download is given up when the link itself narrows below it', () => {
  const { room, viewer, watch } = call('ccfb', {}, joinFollower);
  // A delay that never stands still, as in a queue that someone else keeps filling.
  const stop = room.network.every(100, (count) => viewer.downlink.set({ delay: 200 + (count % 100) }));
  room.run(25_000);
  expect(viewer.stats().congestion.targetBitrate).toBeLessThan(300_000);
  expect(watch(1000).widths).toEqual([640]);
  stop();
  viewer.downlink.set({ delay: 50, rate: 150_000 });
  room.run(6000);
  expect(viewer.stats().congestion.targetBitrate).toBeLessThan(170_000);
});

test('one narrow viewer does not slow a sender for the others', () => {
  const { room, viewer, publisher } = call('ccfb', {}, joinFollower);
  viewer.downlink.set({ rate: 600_000 });
  room.run(4000);
  expect(publisher.video.bitrate).toBeLessThan(600_000);
  joinViewer(room, 'other', 'ccfb');
  room.run(1000);
  expect(publisher.video.bitrate).toBe(1_500_000);
});

test('a sender that was slow to follow is paused, but not for good', () => {
  const { room, viewer, publisher, watch } = call('ccfb', {}, joinFollower);
  const { onRtcp } = publisher;
  publisher.onRtcp = () => {};
  viewer.downlink.set({ rate: 800_000 });
  room.run(8000);
  expect(room.metric('weir_congestion_paused_routes')).toBe(1);
  publisher.onRtcp = onRtcp;
  room.run(20_000);
  expect(watch(1000).widths).toEqual([640]);
  expect(publisher.video.bitrate).toBeGreaterThan(600_000);
});

test('a sender that stopped before it had slowed returns on a link narrower than its best', () => {
  const { room, viewer, publisher, watch } = call('ccfb', {}, joinFollower);
  viewer.downlink.set({ rate: 40_000 });
  room.run(300);
  publisher.video.active = false;
  room.run(8000);
  expect(room.metric('weir_congestion_paused_routes')).toBe(1);
  viewer.downlink.set({ rate: 800_000 });
  room.network.every(200, () => {
    publisher.video.active = room.eventsOf('encoding.changed').at(-1).active;
  });
  room.run(25_000);
  expect(watch(1000).widths).toEqual([640]);
  expect(publisher.video.bitrate).toBeGreaterThan(600_000);
});

test('an SRTP index is not used again with a new transport-wide number', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const viewer = joinWebRtc(room, 'viewer', [vp8('recvonly', ...TRANSPORT_CC)]);
  room.run(1000);
  steady(200_000)(room, 'publisher');
  room.run(1000);
  const { ssrc: media, sequence, bytes } = viewer.rtp.at(-5);
  const wire = tap(room.network, viewer.downlink.set({}), { delay: 0, rate: () => Number.POSITIVE_INFINITY });
  viewer.report(1, [], { type: 'nack', ssrc: 1, media, sequences: [sequence] });
  room.run(1);
  // The header, with its extensions, is not encrypted.
  const headers = wire.filter(isVideo).map((packet) => packet.bytes.subarray(0, 20));
  expect(headers).toContainEqual(bytes.subarray(0, 20));
});

test("the mixer's Opus falls to fit a link narrower than itself, and comes back", () => {
  const room = new SimRoom({ mode: 'mixer' });
  const listener = room.join('listener', bundle(opus(...CCFB)));
  giveFeedback(listener, 'ccfb');
  const noise = () => Buffer.from(Array.from({ length: 160 }, () => 256 * room.network.random()));
  room.join('speaker', 'm=audio PORT RTP/AVP 0\r\na=rtcp-mux').stream({ payload: noise });
  const bitrate = (ms) => {
    room.run(ms);
    listener.clear();
    room.run(1000);
    return 8 * listener.rtp.reduce((sum, { payload }) => sum + payload.length, 0);
  };
  const full = bitrate(2000);
  listener.downlink.set({ rate: 36_000, delay: 20 });
  expect(bitrate(5000)).toBeLessThan(0.7 * full);
  expect(listener.rtp.length).toBeGreaterThanOrEqual(49);
  listener.downlink.set({ rate: 1e6 });
  expect(bitrate(35_000)).toBeGreaterThan(0.9 * full);
});
