import { describe, expect, test } from 'vitest';
import { CE, ECT0 } from '../../src/wire/datagram.ts';
import { joinSender } from '../support/pause-clients.ts';
import { tmmbrPacket } from '../support/pause-endpoints.ts';
import { star } from '../support/sim-cascade.ts';
import { encoder } from '../support/sim-congestion.ts';
import { ECN, pcmu, vp8 } from '../support/sim-room.ts';

const TMMBR = 'rtcp-fb:* ccm tmmbr';
const CCFB = 'rtcp-fb:* ack ccfb';

/** The sender is always on the east relay. */
describe.each([
  ['the same relay', 'east'],
  ['the next relay', 'hub'],
  ['a relay two trunks away', 'west'],
])('a receiver on %s', (_name, where) => {
  function call(mode, media) {
    const cascade = star(mode);
    const [alice, bob] = [cascade.east.join('alice', media), cascade[where].join('bob', media)];
    return { ...cascade, alice, bob };
  }

  test("limits a translator's sender by TMMBR, and is told of another receiver's lower limit", () => {
    const { network, east, alice, bob } = call('translator', pcmu(TMMBR));
    const carol = east.join('carol', pcmu(TMMBR));
    alice.stream();
    network.run(500);
    bob.report(9, [], tmmbrPacket(9, 1, 32_000));
    carol.report(8, [], tmmbrPacket(8, 1, 16_000));
    network.run(100);
    const asked = alice.got('tmmbr').map(({ ssrc, entries }) => [ssrc, entries[0].bitrate]);
    expect(asked.sort()).toEqual([
      [8, 16_000],
      [9, 32_000],
    ]);
    for (const owner of [9, 8]) {
      const entries = [{ ssrc: owner, bitrate: 16_000, overhead: 40 }];
      alice.report(1, [], { type: 'tmmbn', ssrc: 1, entries });
      network.run(100);
      for (const receiver of [bob, carol])
        expect(receiver.got('tmmbn').at(-1)).toMatchObject({ ssrc: 1, entries });
    }
  });

  describe.each(['tmmbr', 'rfc7728'])(
    "has its limit kept by a translator's sender that pauses by %s",
    (dialect) => {
      const limit = ({ bob }, bitrate) => bob.report(9, [], tmmbrPacket(9, 1, bitrate));
      const hold = ({ bob }, on) => bob.renegotiate(on ? pcmu(TMMBR, 'inactive') : pcmu(TMMBR));
      const mute = ({ alice }, on) => alice.set({ mute: on });
      test.each([
        ['a hold', 80_000, [(all) => hold(all, true), (all) => hold(all, false)]],
        ['a mute', 80_000, [(all) => mute(all, true), (all) => mute(all, false)]],
        ['a pause that a new limit ends', 90_000, [(all) => limit(all, 0), (all) => limit(all, 90_000)]],
        [
          'a hold in which it changes',
          90_000,
          [(all) => hold(all, true), (all) => limit(all, 90_000), (all) => hold(all, false)],
        ],
      ])('through %s', (_event, bitrate, steps) => {
        const cascade = star('translator');
        const { network } = cascade;
        const bob = cascade[where].join('bob', pcmu(TMMBR));
        const attributes = dialect === 'tmmbr' ? [] : [TMMBR];
        const sender = joinSender(cascade.east, 'alice', { dialect, attributes, interval: 100 });
        const alice = sender.client;
        network.every(500, () => bob.report(9));
        network.run(500);
        for (const step of [(all) => limit(all, 80_000), ...steps]) {
          // A sender keeps only its bounding set.
          if (sender.limit?.bitrate === 0) sender.limits.delete(9);
          step({ alice, bob });
          network.run(1000);
        }
        const kept = dialect === 'tmmbr' ? sender.limit : alice.got('tmmbr').at(-1).entries[0];
        expect([kept.bitrate, sender.playing]).toEqual([bitrate, true]);
        if (dialect === 'tmmbr')
          expect(bob.got('tmmbn').at(-1).entries).toMatchObject([{ ssrc: 9, bitrate }]);
      });
    },
  );

  test.each([
    ['tmmbr', TMMBR],
    ['remb', 'rtcp-fb:* goog-remb'],
  ])("slows an sfu's sender by %s while it is the only receiver", (type, attribute) => {
    const cascade = star('sfu');
    const { network, east } = cascade;
    const alice = east.join('alice', vp8('sendonly', attribute));
    const bob = cascade[where].join('bob', vp8('recvonly', TMMBR));
    encoder(alice, { ssrc: 1, bitrate: 400_000 });
    network.run(3000);
    bob.report(9, [], tmmbrPacket(9, bob.rtp[0].ssrc, 200_000));
    network.run(1500);
    const asked = () =>
      alice
        .got(type)
        .map((packet) => (packet.entries?.[0] ?? packet).bitrate)
        .at(-1);
    expect(asked()).toBeCloseTo(190_000, -4);
    east.join('carol', vp8('recvonly'));
    network.run(2000);
    expect(asked()).toBeGreaterThan(900e6);
  });

  test.each(['translator', 'sfu'])(
    "gets the first packet after the sender's own pause, in a %s room",
    (mode) => {
      const cascade = star(mode);
      const sender = joinSender(cascade.east, 'sender');
      const bob = cascade[where].join('bob', pcmu());
      for (const paused of [false, true, false, true]) {
        sender.setLocalPause(paused);
        cascade.network.run(1000);
      }
      expect(bob.rtp).toHaveLength(sender.lastSequence);
    },
  );

  test("hears the sender's reference times, its answers to the receiver's own, and why it left", () => {
    const { network, alice, bob } = call('translator', pcmu('rtcp-xr:rcvr-rtt=all'));
    alice.stream();
    network.run(500);
    const ntp = { seconds: 3.9e9, fraction: 0 };
    bob.report(9, [], { type: 'xr', ssrc: 9, blocks: [{ type: 'rrtr', ntp }] });
    network.run(200);
    const entry = { receiver: 9, lastRr: (ntp.seconds << 16) >>> 0, delaySinceLastRr: 100 };
    const blocks = [
      { type: 'rrtr', ntp },
      { type: 'dlrr', entries: [entry] },
    ];
    alice.report(1, [], { type: 'xr', ssrc: 1, blocks });
    network.run(300);
    const heard = bob.got('xr').flatMap(({ ssrc, blocks }) => (ssrc === 1 ? blocks : []));
    expect(heard).toMatchObject([
      blocks[0],
      { type: 'dlrr', entries: [{ receiver: 9, lastRr: entry.lastRr }] },
    ]);
    alice.report(1, [], { type: 'bye', ssrcs: [1], reason: Buffer.from('lunch') });
    network.run(300);
    expect(bob.got('bye').map(({ reason }) => `${reason}`)).toEqual(['lunch']);
  });

  test("takes the place of Weir's own RFC 8888 feedback, and leaves no packet unreported when it stops", () => {
    const { network, alice, bob } = call('translator', pcmu(CCFB));
    const source = alice.stream({ sequence: 65_500 });
    const stop = network.every(100, () => {
      const packets = bob.rtp.map(() => ({ ecn: 0, age: 1 }));
      const blocks = [{ media: 1, beginSequence: bob.rtp[0].sequence, packets }];
      bob.report(9, [], { type: 'ccfb', ssrc: 9, reportTime: 1, blocks });
      bob.rtp.length = 0;
    });
    network.run(3000);
    const lately = alice.got('ccfb').filter(({ time }) => time > network.now - 2000);
    expect([...new Set(lately.map(({ ssrc }) => ssrc))]).toEqual([9]);
    stop();
    network.run(2000);
    source.stop();
    network.run(500);
    const reported = alice
      .got('ccfb')
      .flatMap(({ blocks }) => blocks)
      .flatMap(({ beginSequence, packets }) => packets.map((_, index) => (beginSequence + index) & 0xffff));
    expect(new Set(reported).size).toBe(source.sent);
  });

  test('gets the first packet after a pause even if the signal that ends the pause is lost', () => {
    const cascade = star('sfu');
    const sender = joinSender(cascade.east, 'sender');
    const bob = cascade[where].join('bob', pcmu());
    cascade.network.run(1000);
    sender.setLocalPause(true);
    cascade.network.run(1000);
    for (const path of cascade.paths) path.set({ drop: ({ bytes }) => bytes[1] !== 96 });
    sender.setLocalPause(false);
    cascade.network.run(500);
    sender.stopMedia();
    cascade.network.run(100);
    expect(bob.rtp).toHaveLength(sender.lastSequence);
  });

  test("reports the sender's wraps and marks from before it joined and from its pause, if it has no ECN", () => {
    const cascade = star('translator');
    const { network, east } = cascade;
    const alice = east.join('alice', pcmu(...ECN));
    alice.stream({ sequence: 65_500, ecn: (count) => (count % 10 === 9 ? CE : ECT0), count: 300 });
    network.run(2000);
    const bob = cascade[where].join('bob', pcmu());
    for (const paused of [true, false]) {
      network.run(1000);
      bob.room.rooms.setRoutePaused('room', 'bob', 1, paused);
    }
    network.run(3000);
    bob.report(9, [{ media: 1, highestSequence: bob.rtp.at(-1).sequence }]);
    network.run(200);
    const last = (type) => alice.got(type).findLast(({ ssrc }) => ssrc === 9).blocks[0];
    expect(last('rr').highestSequence).toBe(65_799);
    expect(last('xr').entries[0].counters).toMatchObject({ ect0: 270, ce: 30, lost: 0 });
  });

  test('sends the sender no frozen report while it is paused, which would trip a circuit breaker', () => {
    const { network, east, alice, bob } = call('translator', pcmu());
    east.join('carol', pcmu());
    alice.stream();
    network.every(1000, () => bob.report(9, [{ media: 1, highestSequence: bob.rtp.at(-1).sequence }]));
    network.run(100);
    for (const paused of [false, true, false]) {
      bob.room.rooms.setRoutePaused('room', 'bob', 1, paused);
      network.run(6000);
    }
    const highest = alice
      .got('rr')
      .flatMap(({ ssrc, blocks }) => (ssrc === 9 ? blocks : []))
      .map(({ highestSequence }) => highestSequence);
    expect(highest.length).toBeGreaterThan(11);
    expect(highest).toEqual([...new Set(highest)].sort((a, b) => a - b));
  });
});
