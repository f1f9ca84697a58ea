import { describe, expect, it } from 'vitest';
import { CE, ECT0, NOT_ECT } from '../../src/wire/datagram.ts';
import { toNtp } from '../../src/wire/ntp.ts';
import { ECN, pcmu, SimRoom } from '../support/sim-room.ts';

const ZERO = { ect0: 0, ect1: 0, ce: 0, notEct: 0, lost: 0, duplicates: 0 };
const from = (client, type) => client.got(type).filter(({ ssrc }) => ssrc === 2);
const blocksFrom = (client, type) => from(client, type).flatMap(({ blocks }) => blocks);
const range = (first, count) => Array.from({ length: count }, (_, n) => (first + n) & 0xffff);

/** Alice sends 20 ms packets, numbered from 1000 unless `fields` says otherwise; Bob asks for `ptime`. */
function call(ptime, fields, bobsEcn = ECN) {
  const room = new SimRoom();
  const alice = room.join('alice', pcmu('ptime:20', 'rtcp-fb:* nack', ...ECN));
  const bob = room.join('bob', pcmu(`ptime:${ptime}`, ...bobsEcn));
  const source = alice.stream({ ecn: ECT0, ...fields });
  const feedback = (highestSequence, counters) =>
    bob.report(2, [], {
      type: 'ecn',
      ssrc: 2,
      media: 1,
      highestSequence,
      counters: { ...ZERO, ...counters },
    });
  return { room, alice, bob, source, feedback };
}

describe('a repacketised route', () => {
  it('marks a merged packet CE if any part was, and every piece of a split one', () => {
    const ecn = (n) => (n === 1 ? CE : ECT0);
    const [merged, split] = [call(40, { count: 4, ecn }), call(10, { count: 3, ecn })];
    for (const { room } of [merged, split]) room.run(200);
    expect(merged.bob.rtp.map((packet) => [packet.payload.length, packet.ecn])).toEqual([
      [320, CE],
      [320, ECT0],
    ]);
    expect(split.bob.rtp.map((packet) => packet.ecn)).toEqual([ECT0, ECT0, CE, CE, ECT0, ECT0]);
    expect(merged.bob.stats().routes).toMatchObject([{ repacketised: { ptime: 40, ratio: 0.5 } }]);
  });

  it.each([1000, 65_500])(
    'scales ECN feedback by R and accumulates it, from sequence number %i',
    (sequence) => {
      const { room, alice, bob, feedback } = call(40, { sequence, count: 200 });
      room.run(2010);
      expect(bob.rtp.map((packet) => packet.sequence)).toEqual(range(sequence, 50));
      feedback(sequence + 49, { ce: 3, ect0: 47 });
      room.run(2000);
      feedback(sequence + 99, { ce: 4, ect0: 95, lost: 1 });
      room.run();
      expect(from(alice, 'ecn')).toMatchObject([
        { media: 1, highestSequence: sequence + 99, counters: { ...ZERO, ce: 6, ect0: 94 } },
        { media: 1, highestSequence: sequence + 199, counters: { ...ZERO, ce: 8, ect0: 190, lost: 2 } },
      ]);
      expect(room.metric('weir_ecn_reports_total', 'scaled')).toBe(2);
    },
  );

  it('drops feedback about packets that it never sent, without disturbing its counters', () => {
    const { room, alice, bob, feedback } = call(40, { count: 100 });
    room.run(2010);
    feedback(9000, { ce: 500, ect0: 7501 });
    bob.report(2, [{ media: 1, highestSequence: 9000, lost: 50 }], {
      type: 'nack',
      ssrc: 2,
      media: 1,
      sequences: [9000],
    });
    feedback(1049, { ce: 3, ect0: 47 });
    room.run(100);
    expect(from(alice, 'ecn')).toMatchObject([{ counters: { ...ZERO, ce: 6, ect0: 94 } }]);
    expect([blocksFrom(alice, 'rr'), alice.got('nack')]).toEqual([[], []]);
    expect(bob.stats().drops).toEqual({ 'feedback-out-of-range': 3 });
  });

  it('translates SR counts, RR loss, NACKs and XR ranges', () => {
    const { room, alice, bob } = call(40, { count: 100 });
    room.run(2010);
    alice.sendRtcp({
      type: 'sr',
      ssrc: 1,
      ntp: toNtp(room.network.now),
      timestamp: 0,
      packets: 100,
      octets: 16_000,
      blocks: [],
    });
    const runs = { media: 1, thinning: 0, beginSequence: 1047, endSequence: 1050, bits: [true, false, true] };
    const measurement = { firstSequence: 1000, intervalFirstSequence: 1025, lastSequence: 1049 };
    const blocks = [
      { type: 'loss-rle', ...runs },
      { type: 'post-repair-loss-rle', ...runs },
      {
        type: 'measurement',
        media: 1,
        ...measurement,
        intervalDuration: 65_536,
        cumulativeDuration: { seconds: 2, fraction: 0 },
      },
      { type: 'discard-count', media: 1, span: 'cumulative', cause: 'late', count: 4 },
      { type: 'ecn-summary', entries: [{ media: 1, counters: { ...ZERO, ect0: 49, lost: 1 } }] },
    ];
    const nack = { type: 'nack', ssrc: 2, media: 1, sequences: [1048] };
    bob.report(
      2,
      [{ media: 1, highestSequence: 1049, lost: 1, fractionLost: 5 }],
      { type: 'xr', ssrc: 2, blocks },
      nack,
    );
    room.run(100);

    expect(bob.got('sr')).toMatchObject([{ packets: 50, octets: 16_000 }]);
    expect(blocksFrom(alice, 'rr')).toMatchObject([{ highestSequence: 1099, lost: 2, fractionLost: 5 }]);
    expect(alice.got('nack')).toMatchObject([{ sequences: [1096, 1097] }]);
    const originals = {
      beginSequence: 1094,
      endSequence: 1100,
      bits: [true, true, false, false, true, true],
    };
    expect(blocksFrom(alice, 'xr')).toMatchObject([
      originals,
      originals,
      { firstSequence: 1000, intervalFirstSequence: 1050, lastSequence: 1099 },
      { count: 8 },
      { entries: [{ counters: { ect0: 98, lost: 2 } }] },
    ]);
    expect(bob.stats().routes[0].extendedReports).toEqual({ lost: 1, lostAfterRepair: 1, discardedLate: 4 });
    expect(room.metric('weir_xr_packets_total', 'discarded-late')).toBe(4);
  });

  it('shows a loss on the way in as a gap, and merges nothing across it', () => {
    const { room, alice, bob } = call(40, { count: 8 });
    alice.uplink.set({ drop: ({ bytes }) => bytes.readUInt16BE(2) === 1003 });
    room.run(300);
    const packets = bob.rtp.map(({ sequence, timestamp, payload }) => [sequence, timestamp, payload.length]);
    expect(packets).toEqual([
      [1000, 0, 320],
      [1001, 320, 160],
      [1003, 640, 320],
      [1004, 960, 320],
    ]);
  });

  it('is not used where the packets already have the duration asked for', () => {
    const { room, bob } = call(20, { count: 5 });
    room.run(110);
    expect([bob.rtp.length, bob.stats().routes[0].repacketised]).toEqual([5, undefined]);
  });
});

describe('a leg that gets no marks', () => {
  it('has the CE that Weir saw reported at once, and again beside its own report', () => {
    const { room, alice, bob } = call(20, { count: 100, ecn: (n) => (n === 90 ? CE : ECT0) }, []);
    room.run(2010);
    expect(new Set(bob.rtp.map(({ ecn }) => ecn))).toEqual(new Set([NOT_ECT]));
    bob.report(2, [{ media: 1, highestSequence: 1094 }]);
    room.run(1500);
    expect(alice.got('ecn').at(-1).counters).toMatchObject({ ce: 1, notEct: 0 });
    expect(blocksFrom(alice, 'xr')).toMatchObject([
      { entries: [{ media: 1, counters: { ...ZERO, ect0: 94, ce: 1 } }] },
    ]);
  });

  it('is what a leg becomes when its path bleaches, so the sender goes on marking', () => {
    const { room, alice, bob } = call(20, {});
    bob.downlink.set({ bleach: true });
    room.network.every(1000, () => {
      const entries = [{ media: 1, counters: { ...ZERO, notEct: bob.rtp.length } }];
      const summary = { type: 'xr', ssrc: 2, blocks: [{ type: 'ecn-summary', entries }] };
      bob.report(2, [{ media: 1, highestSequence: bob.rtp.at(-1).sequence }], summary);
    });
    room.run(3100);
    expect(bob.stats().sessions[0].ecn).toMatchObject({ send: 'failed', reason: 'bleached' });
    expect(room.eventsOf('ecn.changed').at(-1)).toMatchObject({
      leg: 'bob',
      state: 'failed',
      reason: 'bleached',
    });
    expect(blocksFrom(alice, 'xr').map(({ entries }) => entries[0].counters.notEct)).toEqual([0, 0, 0]);
  });
});

describe('a paused, repacketised and SSRC-mapped stream', () => {
  it('is numbered without a gap, and its sender gets reports on what it sent', () => {
    const room = new SimRoom();
    const alice = room.join('alice', pcmu('rtcp-fb:* nack', ...ECN));
    const bob = room.join('bob', [
      'a=group:BUNDLE a',
      pcmu('mid:a', 'ptime:40', 'ssrc-prefix: non-relay 0x111111', ...ECN),
    ]);
    alice.stream({ count: 300, ecn: ECT0 });
    room.run(2010);
    const { ssrc } = bob.rtp[0];
    room.rooms.setRoutePaused('room', 'bob', ssrc, true);
    room.run(2000);
    room.rooms.setRoutePaused('room', 'bob', ssrc, false);
    room.run(2000);
    expect(ssrc >>> 8).toBe(0x91_1111);
    expect(bob.rtp.map(({ sequence }) => sequence)).toEqual(range(1000, 100));

    const reporter = 0x1111_1101;
    const counters = { ...ZERO, ect0: 95, ce: 3, lost: 2 };
    const ecn = { type: 'ecn', ssrc: reporter, media: ssrc, highestSequence: 1099, counters };
    const nack = { type: 'nack', ssrc: reporter, media: ssrc, sequences: [1049, 1050] };
    bob.report(reporter, [{ media: ssrc, highestSequence: 1099, lost: 2 }], ecn, nack);
    alice.sendRtcp({
      type: 'sr',
      ssrc: 1,
      ntp: toNtp(room.network.now),
      timestamp: 0,
      packets: 300,
      octets: 48_000,
      blocks: [],
    });
    room.run(100);
    const last = (type) => alice.got(type).findLast((packet) => packet.ssrc === reporter);
    expect(last('rr').blocks).toMatchObject([{ media: 1, highestSequence: 1299, lost: 4 }]);
    expect(last('ecn')).toMatchObject({
      media: 1,
      highestSequence: 1299,
      counters: { ect0: 290, ce: 6, lost: 4 },
    });
    expect(last('nack').sequences).toEqual([1098, 1099, 1200, 1201]);
    expect(bob.got('sr')).toMatchObject([{ ssrc, packets: 100, octets: 32_000 }]);
  });
});
