import { expect, test } from 'vitest';
import { giveFeedback, joinSimulcast, joinViewer } from '../support/sim-congestion.ts';
import { SimRoom, vp8 } from '../support/sim-room.ts';
import { camera, vp8Rtx } from '../support/sim-video.ts';

const seconds = (room, state) => room.metric('weir_viewer_video_seconds_total', state);
const videoOf = (viewer) => viewer.stats().routes.find(({ kind }) => kind === 'video').viewer;

test('the time to a first picture is the wait for its key frame, and a muted source is no pause', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', vp8('sendonly'));
  camera(alice);
  alice.downlink.set({ delay: 150 });
  room.run(2000);
  const joinedAt = room.network.now;
  const bob = room.join('bob', vp8('recvonly'));
  room.run(3000);
  const wait = bob.rtp[0].time - joinedAt;
  expect(wait).toBeGreaterThan(150);
  expect(videoOf(bob)).toEqual({ firstPicture: Math.round(wait), paused: 0, unrepaired: 0 });
  expect(room.metric('weir_viewer_first_picture_seconds')).toBeCloseTo(wait / 1000, 2);

  alice.set({ mute: true });
  room.run(5000);
  expect(seconds(room, 'waiting')).toBeCloseTo(wait / 1000, 2);
  expect(seconds(room, 'playing')).toBeCloseTo(3 - wait / 1000, 2);
  expect(room.metric('weir_viewer_packets_total')).toBe(bob.rtp.length);
});

test('the time paused is the gap that a viewer on too narrow a path sees', () => {
  const room = new SimRoom({ mode: 'sfu' });
  joinSimulcast(room, 'alice', { layers: { l: [320, 400_000], h: [640, 900_000] } });
  const bob = joinViewer(room, 'bob', 'transport-cc');
  room.run(10_000);
  expect(videoOf(bob).paused).toBe(0);
  bob.downlink.set({ rate: 100_000, queue: 200 });
  room.run(10_000);
  bob.downlink.set({ rate: 5_000_000 });
  room.run(30_000);

  const times = bob.rtp.filter(({ payloadType }) => payloadType === 96).map(({ time }) => time);
  const gaps = times.slice(1).map((time, index) => time - times[index]);
  const seen = gaps.filter((gap) => gap > 500).reduce((sum, gap) => sum + gap, 0);
  expect(seen).toBeGreaterThan(5000);
  expect(videoOf(bob).paused / seen).toBeCloseTo(1, 0.7);
  expect(seconds(room, 'congested')).toBeGreaterThan(0.8 * (seen / 1000));
});

test.each([
  ['asks for every lost packet, by RTX', vp8Rtx, 1],
  ['asks for half of them, by RTX', vp8Rtx, 2],
  ['asks for half of them, with no RTX', vp8, 2],
  ['asks for none', vp8Rtx, Number.POSITIVE_INFINITY],
])('loss after repair is what a viewer lacks in the end, if it %s', (_, media, every) => {
  const room = new SimRoom({ mode: 'sfu' });
  camera(room.join('alice', vp8('sendonly')));
  const bob = room.join('bob', media('recvonly'));
  giveFeedback(bob, 'ccfb');
  room.run(3000);
  const [{ ssrc: route }] = bob.rtp;
  const dropped = new Set();
  let unasked = 0;
  const drop = ({ bytes }) => {
    const sequence = bytes.readUInt16BE(2);
    if ((bytes[1] & 0x7f) !== 96 || sequence % 25 !== 0 || dropped.has(sequence)) return false;
    dropped.add(sequence);
    const ask = () => bob.sendRtcp({ type: 'nack', ssrc: 9, media: route, sequences: [sequence] });
    if (dropped.size % every === 0) room.network.timeline.timer(ask).after(60);
    else unasked++;
    return true;
  };
  bob.downlink.set({ drop });
  room.run(20_000);
  bob.downlink.set({ drop: undefined });
  room.run(4000);
  expect(dropped.size).toBe(40);
  expect([videoOf(bob).unrepaired, room.metric('weir_viewer_unrepaired_packets_total')]).toEqual([
    unasked,
    unasked,
  ]);
});
