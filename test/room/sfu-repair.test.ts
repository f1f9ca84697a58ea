import { expect, test } from 'vitest';
import { toNtp } from '../../src/wire/ntp.ts';
import { pcmu, SimRoom, vp8 } from '../support/sim-room.ts';
import { camera, readVp8, simulcast, steps, vp8Rtx } from '../support/sim-video.ts';

const isMedia = ({ bytes }) => (bytes[1] & 0x7f) === 96;
const nack = (viewer, sequences) =>
  viewer.report(9, [], { type: 'nack', ssrc: 9, media: viewer.rtp[0].ssrc, sequences });

function call(sends, receives, fields) {
  const room = new SimRoom({ mode: 'sfu' });
  const [alice, bob] = [room.join('alice', sends), room.join('bob', receives)];
  return { room, alice, bob, video: camera(alice, fields) };
}

test.each([
  ['RTX', vp8Rtx('sendonly'), { rtxSsrc: 2 }],
  ['RTX by RID', vp8Rtx('sendonly', ...simulcast('a', 'b')), { rtxSsrc: 2, rid: 'b' }],
  ['plain resends', vp8('sendonly'), {}],
])('one loss in ten from a publisher is repaired by %s', (_name, media, fields) => {
  const { room, alice, bob, video } = call(media, vp8('recvonly'), fields);
  room.run(100);
  alice.uplink.set({ delay: 20, loss: 0.1 });
  room.run(10_000);
  alice.uplink.set({ loss: 0 });
  room.run(1000);
  video.stop();
  room.run(100);
  const inOrder = bob.rtp.toSorted((a, b) => a.sequence - b.sequence);
  expect(inOrder.map(({ payload }) => payload)).toEqual(
    [...video.sent.values()].map(({ payload }) => payload),
  );
  expect(steps(inOrder.map(({ sequence }) => sequence))).toEqual([1]);
  const { repair } = alice.stats().streams[0];
  expect(repair.repaired).toBeGreaterThan(30);
  expect(repair.requested).toBeLessThan(1.5 * repair.repaired);
});

test('a packet that never comes is asked for a bounded number of times, a round trip apart', () => {
  const { room, alice, video } = call(vp8('sendonly'), vp8('recvonly'), { deaf: true });
  room.run(200);
  video.sequence++;
  room.run(10_000);
  expect(steps(alice.got('nack').map(({ time }) => Math.round(time)))).toEqual([125]);
  expect(alice.got('nack')).toHaveLength(8);
  expect(room.metric('weir_recovery_packets_total', 'abandoned')).toBe(1);
});

test('a huge gap is answered with a key-frame request, not a flood of NACKs', () => {
  const { room, alice, video } = call(vp8('sendonly'), vp8('recvonly'));
  room.run(200);
  video.sequence += 2000;
  room.run(2000);
  expect([alice.got('nack').length, alice.got('pli').length]).toEqual([0, 1]);
});

test.each([
  ['RTX', vp8Rtx, { rtxSsrc: 2 }],
  ['plain resends', vp8, {}],
])('loss reports tell before from after repair by %s', (_name, media, fields) => {
  const xr = 'rtcp-xr:pkt-loss-rle post-repair-loss-rle';
  const { room, alice, video } = call(media('sendonly', xr), vp8('recvonly'), { ...fields, sequence: 100 });
  const once = new Set([110, 111]);
  const original = ({ bytes }) => bytes.readUInt16BE((bytes[1] & 0x7f) === 97 ? 12 : 2);
  alice.uplink.set({ drop: (packet) => original(packet) === 120 || once.delete(original(packet)) });
  room.run(20_000);
  video.stop();
  const lost = (type) =>
    alice
      .got('xr')
      .flatMap(({ blocks }) => blocks.filter((block) => block.type === type && block.media === 1))
      .flatMap(({ bits, beginSequence }) => bits.flatMap((got, index) => (got ? [] : beginSequence + index)));
  expect(lost('loss-rle')).toEqual([110, 111, 120]);
  expect(lost('post-repair-loss-rle')).toEqual([120]);
});

test("a viewer's NACK is answered by RTX from the cache, and never reaches the publisher", () => {
  const { room, alice, bob } = call(vp8('sendonly'), vp8Rtx('recvonly'));
  room.run(1000);
  const wanted = [bob.rtp[3], bob.rtp[40]];
  nack(
    bob,
    wanted.map(({ sequence }) => sequence),
  );
  room.run(1);
  const resent = bob.rtp.filter(({ payloadType }) => payloadType === 97);
  expect(
    resent.map(({ payload, timestamp, marker }) => [
      payload.readUInt16BE(0),
      payload.subarray(2),
      timestamp,
      marker,
    ]),
  ).toEqual(wanted.map(({ sequence, payload, timestamp, marker }) => [sequence, payload, timestamp, marker]));
  expect(resent[0].ssrc).not.toBe(wanted[0].ssrc);
  expect(steps(resent.map(({ sequence }) => sequence))).toEqual([1]);
  expect(alice.got('nack')).toEqual([]);
  expect(bob.stats().routes).toMatchObject([{ repair: { requested: 2, resent: 2 } }]);
});

test('without RTX a resend is the same bytes, whatever was rewritten, or it is not sent', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', vp8Rtx('sendonly', ...simulcast('q', 'f')));
  const bob = room.join('bob', vp8('recvonly', 'extmap:5 urn:ietf:params:rtp-hdrext:ntp-64'));
  camera(alice, { ssrc: 1, rid: 'q', width: 160 });
  camera(alice, { ssrc: 2, rid: 'f' });
  room.run(600);
  bob.set({ preferredLayer: { spatial: 0, temporal: 1 } });
  room.run(600);
  const time = { ntp: toNtp(room.network.timeline.now), timestamp: 5, packets: 0, octets: 0 };
  alice.sendRtcp({ type: 'sr', ssrc: 1, ...time, blocks: [] }, alice.cname(1));
  room.run(400);
  const first = [...bob.rtp];
  nack(
    bob,
    first.map(({ sequence }) => sequence),
  );
  room.run(0);
  const resent = bob.rtp.slice(first.length);
  const sinceSwitch = first.slice(first.findLastIndex((packet) => readVp8(packet).width === 640) + 1);
  expect(resent.map(({ bytes }) => bytes)).toEqual(sinceSwitch.map(({ bytes }) => bytes));
  expect(resent.filter(({ extensions }) => extensions[5])).toHaveLength(6);
});

test.each([
  ['new options', true, ({ bob }) => bob.set({ preferredLayer: { spatial: 1 } })],
  ['the same offer', true, ({ bob }) => bob.renegotiate(vp8('recvonly'))],
  ["its sender's offer", true, ({ alice }) => alice.renegotiate(vp8('sendonly', 'fmtp:96 max-fr=25'))],
  ['a new payload type', false, ({ bob }) => bob.renegotiate(vp8('recvonly').replaceAll('96', '100'))],
])('after %s, whether a viewer is resent an earlier packet is %s', (_, isResent, change) => {
  const { room, alice, bob, video } = call(vp8('sendonly'), vp8('recvonly'));
  room.run(500);
  video.stop();
  const last = bob.rtp.at(-1);
  change({ alice, bob });
  const count = bob.rtp.length;
  nack(bob, [last.sequence]);
  room.run(10);
  expect(bob.rtp.slice(count).map(({ bytes }) => bytes)).toEqual(isResent ? [last.bytes] : []);
});

test('a flood of NACKs adds at most half to what a leg is sent', () => {
  const { room, bob } = call(vp8('sendonly'), vp8Rtx('recvonly'));
  room.run(1000);
  room.network.every(20, () =>
    nack(
      bob,
      bob.rtp
        .filter(isMedia)
        .slice(-50)
        .map(({ sequence }) => sequence),
    ),
  );
  room.run(5000);
  const media = bob.rtp.filter(isMedia).length;
  expect(bob.rtp.length - media).toBeGreaterThan(media / 2);
  expect(bob.rtp.length - media).toBeLessThanOrEqual(64 + media / 2);
  expect(room.metric('weir_nacked_packets_total', 'limited')).toBeGreaterThan(10_000);
});

test('a packet that the ring has overwritten is missing, and never another packet in its place', () => {
  const room = new SimRoom({ mode: 'sfu', storeBytes: 172 * 20 + 100 });
  const [alice, bob] = [room.join('alice', pcmu()), room.join('bob', pcmu('rtcp-fb:0 nack'))];
  alice.stream({ count: 50 });
  room.run(1100);
  const first = [...bob.rtp];
  nack(
    bob,
    first.map(({ sequence }) => sequence),
  );
  room.run(0);
  expect(bob.rtp.slice(50).map(({ bytes }) => bytes)).toEqual(first.slice(30).map(({ bytes }) => bytes));
  expect(room.metric('weir_nacked_packets_total', 'missing')).toBe(30);
});

test('nothing is cached for viewers that cannot ask', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const [alice, bob] = [room.join('alice', pcmu()), room.join('bob', pcmu())];
  alice.stream({ count: 5 });
  room.run(200);
  const { store } = room.transport.outbox;
  expect(bob.rtp).toHaveLength(5);
  expect(store.memory.bytes.subarray(store.start, store.start + 200)).toEqual(Buffer.alloc(200));
});

test.each(['sfu', 'translator'])('transport-cc feedback covers probes and losses in a %s room', (mode) => {
  const room = new SimRoom({ mode });
  const alice = room.join('alice', vp8Rtx('sendonly'));
  const { leg } = alice.negotiation;
  const uri = 'http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01';
  // Negotiation agrees to it only for WebRTC.
  leg.sections[0].extensions.push({ id: 4, uri });
  leg.sections[0].formats[0].feedback.push('transport-cc');
  alice.apply(alice.negotiation);
  const sentAt = [];
  for (let index = 0; index < 900; index++) {
    const number = (65_500 + index) & 0xffff;
    const kinds = [{ ssrc: 0, payloadType: 97 }, { ssrc: 7, payloadType: 120 }, { payloadType: 96 }];
    const extensions = { 4: Buffer.from([number >> 8, number & 0xff]) };
    const lost = index % 50 === 7;
    if (!lost) alice.sendRtp({ ...kinds[index % 3], sequence: index, extensions, padding: 200 });
    sentAt.push(lost ? null : room.network.timeline.now % (64 * 2 ** 24));
    room.run(index < 100 ? 3 : 0);
  }
  room.run(100);
  const feedback = alice.got('transport-cc');
  expect(feedback[0].baseSequence).toBe(65_500);
  expect(
    steps(
      feedback.map(({ serial }) => serial),
      8,
    ),
  ).toEqual([1]);
  expect(
    feedback.flatMap(({ arrivals, referenceTime }) =>
      arrivals.map((at) => (at === null ? at : at + 64 * referenceTime)),
    ),
  ).toEqual(sentAt);
});
