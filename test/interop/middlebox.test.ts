import { expect, test } from 'vitest';
import { CE, ECT0, ECT1, NOT_ECT } from '../../src/wire/datagram.ts';
import { hex, rtp } from '../support/packets.ts';
import { startServer, until } from '../support/server.ts';
import { ECN, line, pcmu } from '../support/sim-room.ts';
import { dissect } from '../support/tshark.ts';
import { join } from './endpoint.ts';

const NO_MARKS = { ect0: 0, ect1: 0, ce: 0, notEct: 0, lost: 0, duplicates: 0 };
const PAUSE = 'rtcp-fb:* ccm pause nowait';
const prefix = (value) => `ssrc-prefix: non-relay ${value}`;

/** Audio and video on one port, with the same payload type: only a prefix or a shim tells them apart. */
const overlapping = (audio, video) => [
  'a=group:BUNDLE a v',
  line('audio PORT RTP/AVPF 96', 'mid:a', 'rtcp-mux', 'rtpmap:96 opus/48000/2', audio),
  line('video PORT RTP/AVPF 96', 'mid:v', 'rtcp-mux', 'rtpmap:96 VP8/90000', 'rtcp-fb:96 nack', video),
];
const SUBSESSIONS = overlapping(prefix('0x111111'), prefix('0x222222'));
const says = (ssrc, text, payloadType = 96) => rtp({ ssrc, payloadType, payload: Buffer.from(text) });
const saying = (packets, text) => packets.find(({ payload }) => String(payload) === text);

/** A server of its own for each test, so that metrics start from zero. */
async function openRoom(options = {}) {
  const weir = await startServer();
  const events = await weir.events();
  const room = await weir.createRoom(options);
  return { weir, events, room, enter: (id, media, more) => join(weir, room, id, media, more) };
}

async function expectWellFormed(...endpoints) {
  const datagrams = endpoints.flatMap(({ rtp, rtcp }) => [...rtp, ...rtcp].map(({ bytes }) => bytes));
  expect((await dissect(datagrams)).problems).toEqual([]);
}

test('subsessions keep overlapping payload types apart, and shut out a foreign SSRC', async () => {
  const { weir, events, enter } = await openRoom();
  const [alice, bob] = [await enter('alice', SUBSESSIONS), await enter('bob', SUBSESSIONS)];
  expect(alice.ssrcs).toEqual([0x1111_1100, 0x2222_2200]);
  expect(bob.ssrcs.map((ssrc) => (ssrc >>> 24) & 0x7f)).toEqual([0x11, 0x22]);
  expect(bob.ssrcs[0]).not.toBe(alice.ssrcs[0]);

  alice.send(says(0x3333_3301, 'stray'));
  alice.send(says(0x1111_1101, 'sound'));
  alice.send(says(0x2222_2201, 'sight'));
  const packets = await bob.receive(2);
  expect(packets.map(({ ssrc, payload }) => [ssrc, String(payload)])).toEqual([
    [0x9111_1101, 'sound'],
    [0xa222_2201, 'sight'],
  ]);

  await events.next('stream.started', { leg: 'alice', ssrc: 0x1111_1101, codec: 'opus' });
  await events.next('stream.started', { leg: 'alice', ssrc: 0x2222_2201, codec: 'vp8' });
  const { sessions, drops } = await alice.stats();
  expect(sessions.map(({ subsession }) => subsession.remotePrefix)).toEqual(['0x111111', '0x222222']);
  expect(drops).toEqual({ 'outside-prefix': 1 });
  expect(await weir.metric('weir_dropped_packets_total', { reason: 'outside-prefix' })).toBe(1);
});

test('two Weirs linked through the API carry media and feedback both ways', async () => {
  const [primary, secondary] = await Promise.all([openRoom(), openRoom()]);
  const offer = await primary.weir.createLeg(primary.room, {
    id: 'link',
    offer: { codecs: ['opus', 'vp8'], subsessions: true },
  });
  const answer = await secondary.weir.createLeg(secondary.room, { id: 'link', sdp: offer.sdp });
  await primary.weir.patch(`/v1/rooms/${primary.room}/legs/link`, { sdp: answer.sdp });
  const [alice, bob] = [await primary.enter('alice', SUBSESSIONS), await secondary.enter('bob', SUBSESSIONS)];

  for (const [from, to] of [
    [alice, bob],
    [bob, alice],
  ]) {
    const [audio, video] = from.ssrcs;
    from.send(says(audio, 'sound'));
    from.send(says(video, 'sight'));
    const packets = await to.receive(2);
    const [sound, sight] = [saying(packets, 'sound').ssrc, saying(packets, 'sight').ssrc];
    expect([sound, sight].map((ssrc) => ssrc & 0x7fff_ffff)).toEqual(
      [audio, video].map((s) => s & 0x7fff_ffff),
    );

    to.report(to.ssrcs[1], [], { type: 'nack', ssrc: to.ssrcs[1], media: sight, sequences: [0] });
    await expect.poll(() => from.got('nack')).toMatchObject([{ media: video, sequences: [0] }]);
  }
  for (const { weir, room, events } of [primary, secondary]) {
    await events.next('stream.started', { leg: 'link', codec: 'vp8' });
    const { streams, routes, drops } = await weir.stats(room, 'link');
    expect([streams.length, routes.length, drops]).toEqual([2, 2, {}]);
  }
  await expectWellFormed(alice, bob);
});

test("the shim's session IDs are read, and written as each leg negotiated them", async () => {
  const { weir, events, enter } = await openRoom();
  const shimmed = (audio, video) => overlapping(`session-mux-id:${audio}`, `session-mux-id:${video}`);
  const alice = await enter('alice', shimmed(0, 1), { shim: true });
  const bob = await enter('bob', shimmed(7, 9), { shim: true });

  // One SSRC in both sessions is legal, since each is a space of its own.
  for (const [text, sessionId] of Object.entries({ stray: 5, sound: 0, sight: 1 }))
    alice.send(Buffer.concat([says(1, text), Buffer.of(sessionId)]));
  const packets = await bob.receive(2);
  expect(packets.map(({ sessionId, payload }) => [sessionId, String(payload)])).toEqual([
    [7, 'sound'],
    [9, 'sight'],
  ]);

  await events.next('stream.started', { leg: 'alice', codec: 'vp8' });
  expect((await bob.stats()).sessions.map(({ shim }) => shim.rtp)).toEqual([7, 9]);
  expect(await weir.metric('weir_dropped_packets_total', { reason: 'unknown-session-id' })).toBe(1);
});

test('ECN marks are copied to a leg that negotiated them, and to no other', async () => {
  const { weir, events, enter } = await openRoom();
  const [alice, bob] = [await enter('alice', pcmu(...ECN)), await enter('bob', pcmu(...ECN))];
  const carol = await enter('carol', pcmu());
  const marks = [ECT0, ECT1, NOT_ECT, CE];
  alice.speak(1, 100, 4, (index) => marks[index]);
  expect((await bob.receive(4)).map(({ ecn }) => ecn)).toEqual(marks);
  expect((await carol.receive(4)).map(({ ecn }) => ecn)).toEqual([0, 0, 0, 0]);

  // Carol cannot report the CE mark, so Weir does.
  await until('a report of the CE mark', () => alice.got('ecn').some(({ counters }) => counters.ce === 1));
  expect(alice.rtcp.filter(({ ecn }) => ecn !== NOT_ECT)).toEqual([]);
  await events.next('ecn.changed', { leg: 'bob', state: 'active' });
  expect((await alice.stats()).streams[0].ecn).toEqual({ notEct: 1, ect0: 1, ect1: 1, ce: 1 });
  expect(await weir.metric('weir_ecn_packets_total', { direction: 'out', mark: 'ce' })).toBe(1);
});

test('a report of CE 3, ECT(0) 47 on 50 merged packets reaches the sender as 6 and 94', async () => {
  const { weir, enter } = await openRoom();
  const [alice, bob] = [await enter('alice', pcmu(...ECN)), await enter('bob', pcmu(...ECN, 'ptime:40'))];
  alice.speak(1, 1000, 100, () => ECT0);
  const packets = await bob.receive(50);
  expect(packets.map(({ payload, ecn }) => [payload.length, ecn])).toEqual(Array(50).fill([320, ECT0]));

  const highestSequence = packets[49].sequence;
  const counters = { ...NO_MARKS, ce: 3, ect0: 47 };
  bob.report(2, [], { type: 'ecn', ssrc: 2, media: 1, highestSequence, counters });
  expect(await alice.hear('ecn', 2)).toMatchObject({
    media: 1,
    highestSequence: 1099,
    counters: { ...NO_MARKS, ce: 6, ect0: 94 },
  });
  expect((await bob.stats()).routes[0].repacketised).toEqual({ ptime: 40, ratio: 0.5 });
  expect(await weir.metric('weir_ecn_reports_total', { handling: 'scaled' })).toBe(1);
  await expectWellFormed(alice, bob);
});

test("several receivers' reports reach the sender in one compound", async () => {
  const { enter } = await openRoom({ rtcpHold: 1000 });
  const alice = await enter('alice', pcmu());
  const names = ['bob', 'carol', 'dave'];
  const receivers = await Promise.all(names.map((name) => enter(name, pcmu())));
  alice.speak(1, 100, 1);
  await Promise.all(receivers.map((receiver) => receiver.receive(1)));
  for (const [index, receiver] of receivers.entries())
    receiver.report(10 + index, [{ media: 1, highestSequence: 100 }]);

  await alice.hear('rr', 10);
  const { packets } = alice.rtcp.find((datagram) => datagram.packets.some(({ ssrc }) => ssrc === 10));
  expect(packets.map(({ type }) => type)).toEqual(['rr', 'rr', 'rr', 'sdes']);
  expect(packets[3].chunks.map(({ items }) => String(items[0].value)).sort()).toEqual(names);
  expect((await alice.stats()).sessions[0].rtcp).toEqual({ forwardedReports: 3, forwardedDatagrams: 1 });
  await expectWellFormed(alice);
});

test('a leg that is paused, repacketised and SSRC-mapped still reports in the sender’s numbers', async () => {
  const { weir, events, enter } = await openRoom();
  const alice = await enter('alice', pcmu('rtcp-fb:* nack', ...ECN));
  const bob = await enter('bob', pcmu(...ECN, PAUSE, 'ptime:40', prefix('0x111111')));
  const carol = await enter('carol', pcmu());
  const [own] = bob.ssrcs;
  // RFC 7728 §7: the target, the type, and PauseID 0.
  const request = (target, type) =>
    bob.report(own, [], {
      type: 'pause-resume',
      ssrc: own,
      fci: hex(`${target.toString(16)} ${type}0 00 0000`),
    });

  alice.speak(1, 1000, 20, () => ECT0);
  const [{ ssrc: mapped, sequence: first }] = await bob.receive(10);
  expect(mapped >>> 8).toBe(0x91_1111);
  await events.next('ssrc.mapped', { leg: 'bob', ssrc: mapped });

  request(mapped, 0);
  await events.next('route.paused', { leg: 'bob', ssrc: mapped });
  await until('PAUSED', () => bob.got('pause-resume').some(({ fci }) => fci[4] >> 4 === 2));
  expect((await bob.stats()).routes).toMatchObject([{ state: 'paused', source: { leg: 'alice', ssrc: 1 } }]);
  for (const gauge of ['weir_paused_routes', 'weir_repacketised_routes'])
    expect(await weir.metric(gauge)).toBe(1);
  alice.speak(1, 1020, 30, () => ECT0);
  await carol.receive(50);

  request(mapped, 1);
  await events.next('route.resumed', { leg: 'bob', ssrc: mapped });
  alice.speak(1, 1050, 20, () => ECT0);
  const packets = await bob.receive(20);
  expect(packets.map(({ sequence }) => sequence - first)).toEqual([...Array(20).keys()]);
  expect(packets[10].timestamp).toBe(160 * 1050);

  const about = { ssrc: own, media: mapped };
  const highestSequence = first + 19;
  bob.report(
    own,
    [{ media: mapped, highestSequence, lost: 1 }],
    { type: 'nack', ...about, sequences: [first + 12] },
    { type: 'ecn', ...about, highestSequence, counters: { ...NO_MARKS, ect0: 17, ce: 2, lost: 1 } },
  );
  const nack = await until('the NACK', () => alice.got('nack')[0]);
  expect(nack).toMatchObject({ media: 1, sequences: [1054, 1055] });
  expect(await alice.hear('ecn', nack.ssrc)).toMatchObject({
    highestSequence: 1069,
    counters: { ect0: 64, ce: 4, lost: 2 },
  });
  await expect
    .poll(() => alice.got('rr').flatMap(({ ssrc, blocks }) => (ssrc === nack.ssrc ? blocks : [])))
    .toMatchObject([{ media: 1, highestSequence: 1069, lost: 2 }]);
  await expectWellFormed(alice, bob, carol);
});
