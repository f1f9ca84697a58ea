import { expect, test } from 'vitest';
import { RemoteClock, SendLog } from '../../../src/leg/congestion/send-log.ts';
import { compactNtp, toNtp } from '../../../src/wire/ntp.ts';
import { writeRtcp } from '../../../src/wire/rtcp/compound.ts';
import { CCFB } from '../../support/sim-congestion.ts';
import { ECN, pcmu, SimRoom } from '../../support/sim-room.ts';

const [ECT0, CE] = [2, 3];
const blocks = (client) => client.got('ccfb').flatMap((message) => message.blocks);

test.each(['sfu', 'mixer', 'translator'])(
  'a sender in a %s room is told the time and mark of each packet',
  (mode) => {
    const room = new SimRoom({ mode });
    const alice = room.join('alice', pcmu(...CCFB));
    const send = (sequence, ecn) => {
      alice.sendRtp({ sequence, payload: Buffer.alloc(160) }, ecn);
      room.run(25);
    };
    const start = room.network.now;
    send(65_535, ECT0);
    send(1, ECT0);
    send(65_535, CE);
    room.run(25);
    expect(alice.got('ccfb')).toMatchObject([{ reportTime: compactNtp(toNtp(start + 100)) }]);
    const last = { ecn: ECT0, age: 77 };
    expect(blocks(alice)).toEqual([
      { media: 1, beginSequence: 65_535, packets: [{ ecn: CE, age: 102 }, null, last] },
    ]);

    alice.clear();
    send(0, ECT0);
    room.run(1000);
    expect(blocks(alice)).toEqual([
      {
        media: 1,
        beginSequence: 0,
        packets: [
          { ecn: ECT0, age: 102 },
          { ...last, age: 179 },
        ],
      },
    ]);
  },
);

test('one very late packet costs no arrival its report, and a new numbering is followed', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', pcmu(...CCFB));
  for (const sequences of [
    [2000, 1000, 2001],
    [500, 501, 502],
  ]) {
    for (const sequence of sequences) alice.sendRtp({ sequence });
    room.run(150);
  }
  expect(blocks(alice).map(({ beginSequence, packets }) => [beginSequence, packets.length])).toEqual([
    [2000, 2],
    [501, 2],
  ]);
});

test('a long report neither exceeds the MTU nor leaves a packet out', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', pcmu(...CCFB));
  for (let ssrc = 1; ssrc <= 8; ssrc++) {
    for (let sequence = 0; sequence < 201; sequence++)
      alice.sendRtp({ ssrc, sequence, payload: Buffer.alloc(1) });
  }
  room.run(200);
  expect(Math.max(...alice.rtcp.map(({ bytes }) => bytes.length))).toBeLessThanOrEqual(1200);
  const named = blocks(alice).flatMap(({ media, beginSequence, packets }) =>
    packets.map((_, at) => `${media} ${beginSequence + at}`),
  );
  expect([named.length, new Set(named).size]).toEqual([1608, 1608]);
});

/** Alice sends four 20 ms packets from 1000 on, and Bob reports `packets` about what he got. Returns what she is told. */
function translated(ptime, packets) {
  const room = new SimRoom();
  const alice = room.join('alice', pcmu(...CCFB, ...ECN));
  const bob = room.join('bob', pcmu(...CCFB, ...ECN, `ptime:${ptime}`));
  alice.stream({ count: 4, ecn: ECT0 });
  room.run(90);
  const block = { media: 1, beginSequence: bob.rtp[0].sequence, packets };
  bob.report(2, [], { type: 'ccfb', ssrc: 2, reportTime: 99, blocks: [block] });
  room.run(500);
  expect(alice.got('ccfb')).toMatchObject([
    { ssrc: 2, reportTime: 99, blocks: [{ media: 1, beginSequence: 1000 }] },
  ]);
  return blocks(alice)[0].packets;
}

test('feedback on merged packets is not passed on in the wrong numbering', () => {
  const marked = { ecn: CE, age: 7 };
  expect(translated(40, [null, marked])).toEqual([null, null, marked, marked]);
});

test('a packet that was split is marked, or lost, with any piece', () => {
  const got = (age, ecn = ECT0) => ({ ecn, age });
  expect(translated(10, [got(9, CE), got(8), got(7), null, got(5), got(4)])).toEqual([
    got(8, CE),
    null,
    got(4),
  ]);
});

test("the wrap of a receiver's clock is not taken for a delay, nor feedback on unsent packets for news", () => {
  const [log, clock] = [new SendLog(1), new RemoteClock()];
  for (const now of [0, 64]) log.add(1, now, 100, false, { now });
  const read = (baseSequence, referenceTime, now) => {
    const results = log.readTransportCc({ baseSequence, referenceTime, count: 1, arrivals: [0] }, clock, now);
    return [...results.arrivals.subarray(0, results.count)];
  };
  const [[first], [second]] = [read(1, 2 ** 24 - 1, 100), read(2, 0, 164)];
  expect(second - first).toBe(64);
  expect([read(2, 0, 200), read(3, 0, 200), read(1 + 4096, 0, 200)]).toEqual([[], [], []]);
});

test.each([
  ['a voice', 80, 4, 5],
  ['a video', 1000, 10, 10],
])('the feedback interval follows the bitrate of %s', (_, bytes, least, most) => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', pcmu(...CCFB, 'rtcp-rsize'));
  alice.stream({ payload: Buffer.alloc(bytes) });
  room.run(2010);
  alice.clear();
  room.run(10_000);
  expect(alice.got('ccfb').length / 10).toBeGreaterThanOrEqual(least);
  expect(alice.got('ccfb').length / 10).toBeLessThanOrEqual(most);
  expect(blocks(alice).flatMap(({ packets }) => packets).length).toBeCloseTo(500, -1.5);
  expect(alice.rtcp.filter(({ packets }) => packets[0].type === 'ccfb').length).toBe(
    alice.got('ccfb').length,
  );
});

test('a malformed message in a datagram of feedback alone is counted, and the next is read', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const bob = room.join('bob', pcmu(...CCFB));
  room.join('alice', pcmu()).stream({ count: 3 });
  bob.report(2);
  room.run(100);
  const [{ ssrc: media, sequence: beginSequence }] = bob.rtp;
  const block = { media, beginSequence, packets: [{ ecn: 0, age: 1 }] };
  const good = writeRtcp([{ type: 'ccfb', ssrc: 2, reportTime: 99, blocks: [block] }]);
  const tooManyEntries = Buffer.from(good).fill(0x11, 14, 16);
  bob.send(Buffer.concat([tooManyEntries, good]));
  room.run(10);
  expect(bob.stats()).toMatchObject({ drops: { 'malformed-rtcp': 1 }, congestion: { feedback: 'ccfb' } });
});

test('a split packet whose pieces fall in two reports is reported on once', () => {
  const room = new SimRoom();
  const alice = room.join('alice', pcmu(...CCFB, ...ECN));
  const bob = room.join('bob', pcmu(...CCFB, ...ECN, 'ptime:10'));
  alice.stream({ count: 2, ecn: ECT0 });
  room.run(45);
  const got = (ecn) => ({ ecn, age: 1 });
  for (const [skipped, packets] of [
    [0, [got(ECT0), got(ECT0), got(CE)]],
    [3, [got(ECT0)]],
  ]) {
    const block = { media: 1, beginSequence: bob.rtp[skipped].sequence, packets };
    bob.report(2, [], { type: 'ccfb', ssrc: 2, reportTime: 99, blocks: [block] });
  }
  room.run();
  expect(blocks(alice)).toMatchObject([
    { beginSequence: 1000, packets: [got(ECT0)] },
    { beginSequence: 1001, packets: [got(CE)] },
  ]);
});

const PER_PACKET_ONLY = [...CCFB, 'ecn-capable-rtp: leap'];

test.each([
  [ECN, PER_PACKET_ONLY, 0],
  [PER_PACKET_ONLY, ECN, 0],
  [PER_PACKET_ONLY, PER_PACKET_ONLY, ECT0],
  [[...CCFB, ...ECN], ECN, ECT0],
])('a packet goes on marked only if its sender could hear of a CE: %j to %j', (sender, receiver, mark) => {
  const room = new SimRoom();
  room.join('alice', pcmu(...sender)).stream({ count: 1, ecn: ECT0 });
  const bob = room.join('bob', pcmu(...receiver));
  room.run(30);
  expect(bob.rtp).toMatchObject([{ ecn: mark }]);
});
