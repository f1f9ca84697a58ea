import { describe, expect, test } from 'vitest';
import { cnameChunk } from '../../src/wire/rtcp/sdes.ts';
import { tmmbrPacket } from '../support/pause-endpoints.ts';
import { key, star } from '../support/sim-cascade.ts';
import { pcmu } from '../support/sim-room.ts';
import { vp8Rtx } from '../support/sim-video.ts';

const TMMBR = 'rtcp-fb:* ccm tmmbr';
const PREFIX = 'ssrc-prefix: non-relay 0x111111';
const ALICE = 0x1111_1101;
const NTP = { seconds: 3.9e9, fraction: 0 };

/** The SSRCs under which a client has heard each of the other legs' CNAMEs. */
function namesHeard(client) {
  const names = {};
  for (const { ssrc, items } of client.got('sdes').flatMap(({ chunks }) => chunks)) {
    const cname = `${items[0].value}`;
    if (cname !== client.negotiation.leg.cname) names[cname] = [...new Set([...(names[cname] ?? []), ssrc])];
  }
  return names;
}

function sendReport(client, ssrc, packets) {
  const report = { type: 'sr', ssrc, ntp: NTP, timestamp: 0, packets, octets: 160 * packets, blocks: [] };
  client.sendRtcp(report, client.cname(ssrc));
}

/** Alice is always on the east relay. */
describe.each([
  ['east', 'east'],
  ['hub', 'east'],
  ['hub', 'west'],
  ['west', 'hub'],
])('with Bob on the %s relay and Carol on the %s', (bobAt, carolAt) => {
  function call(media, own = media) {
    const cascade = star('translator');
    const alice = cascade.east.join('alice', own);
    return {
      ...cascade,
      alice,
      bob: cascade[bobAt].join('bob', media),
      carol: cascade[carolAt].join('carol', media),
    };
  }

  describe.each([
    ['a plain sender', []],
    ['a sender with subsessions', [PREFIX]],
  ])('%s', (_name, more) => {
    /** Bob and Carol have the same SSRC, and report every second. */
    function colliding(sending) {
      const room = call(pcmu(TMMBR), pcmu(TMMBR, ...more));
      const { alice, bob, carol, network } = room;
      alice.stream({ ssrc: ALICE });
      network.run(200);
      for (const each of [bob, carol]) {
        each.report(7);
        if (sending) each.stream({ ssrc: 7, payload: Buffer.alloc(160, each.id) });
        network.run(3500);
        const highest = () => each.rtp.findLast(({ ssrc }) => ssrc === ALICE).sequence;
        each.stop = network.every(1000, () => each.report(7, [{ media: ALICE, highestSequence: highest() }]));
      }
      network.run(3000);
      return room;
    }

    test.each([false, true])(
      'knows each receiver by one SSRC of its own, until its one BYE (sending: %s)',
      (sending) => {
        const { alice, bob, network, link, relays } = colliding(sending);
        const { bob: bobs, carol: carols } = namesHeard(alice);
        expect([bobs.length, carols.length, bobs[0] === carols[0]]).toEqual([1, 1, false]);
        if (more.length > 0) expect([bobs[0] >>> 8, carols[0] >>> 8]).toEqual([0x91_1111, 0x91_1111]);
        if (sending)
          expect(new Set(alice.rtp.map(({ ssrc }) => ssrc))).toEqual(new Set([...bobs, ...carols]));
        link(1, [key(20), key(21)]);
        network.run(3000);
        expect(namesHeard(alice)).toMatchObject({ bob: bobs, carol: carols });
        bob.stop();
        bob.leave();
        network.run(500);
        expect(alice.got('bye').flatMap(({ ssrcs }) => ssrcs)).toEqual(bobs);
        alice.leave();
        network.run(100);
        expect(alice.got('bye').flatMap(({ ssrcs }) => ssrcs)).toContain(carols[0]);
        for (const relay of relays) relay.rooms.close();
        expect(relays.map((relay) => relay.metric('weir_mapped_ssrcs'))).toEqual([0, 0, 0]);
      },
    );

    test('answers the right receiver by TMMBN and DLRR', () => {
      const { alice, bob, carol, network } = colliding(false);
      for (const each of [bob, carol]) each.report(7, [], tmmbrPacket(7, ALICE, 32_000));
      for (const each of [bob, carol])
        each.report(7, [], { type: 'xr', ssrc: 7, blocks: [{ type: 'rrtr', ntp: NTP }] });
      network.run(200);
      for (const [owner, other] of [
        [bob, carol],
        [carol, bob],
      ]) {
        const [ssrc] = namesHeard(alice)[owner.id];
        const echo = { receiver: ssrc, lastRr: (NTP.seconds << 16) >>> 0, delaySinceLastRr: 1 };
        for (const each of [bob, carol]) each.clear();
        alice.report(
          ALICE,
          [],
          { type: 'xr', ssrc: ALICE, blocks: [{ type: 'dlrr', entries: [echo] }] },
          { type: 'tmmbn', ssrc: ALICE, entries: [{ ssrc, bitrate: 32_000, overhead: 40 }] },
        );
        network.run(200);
        const echoes = (client) =>
          client
            .got('xr')
            .flatMap(({ blocks }) => blocks)
            .flatMap(({ entries = [] }) => entries);
        expect([echoes(owner), echoes(other)]).toMatchObject([[{ receiver: 7 }], []]);
        expect([owner, other].map((each) => each.got('tmmbn')[0].entries[0].ssrc === 7)).toEqual([
          true,
          false,
        ]);
      }
    });
  });

  test('a sender on hold is heard, hears the others, and is seen to leave', () => {
    const { alice, bob, carol, network } = call(pcmu());
    alice.stream({ count: 50 });
    network.run(1500);
    sendReport(alice, 1, 50);
    network.run(100);
    alice.renegotiate(pcmu('inactive'));
    for (let second = 0; second < 40; second++) {
      for (const each of [alice, bob, carol]) each.clear();
      sendReport(alice, 1, 50);
      bob.report(9);
      network.run(1000);
      for (const each of [bob, carol]) expect(each.got('sr')).toMatchObject([{ ssrc: 1, packets: 50 }]);
      expect(namesHeard(alice)).toEqual({ bob: [9] });
    }
    alice.report(1, [], { type: 'bye', ssrcs: [1], reason: Buffer.from('lunch') });
    network.run(200);
    for (const each of [bob, carol])
      expect(each.got('bye').map(({ reason }) => `${reason}`)).toEqual(['lunch']);
  });

  test('legs that could send, and do not, hear each other once', () => {
    const { bob, carol, network } = call(pcmu());
    for (let round = 0; round < 2; round++) {
      carol.clear();
      bob.report(9);
      carol.report(8);
      network.run(1000);
    }
    expect([namesHeard(bob), namesHeard(carol)]).toEqual([{ carol: [8] }, { bob: [9] }]);
    expect(carol.got('rr').filter(({ ssrc }) => ssrc === 9)).toHaveLength(1);
  });

  test("a mixer's description of its contributors reaches the receivers", () => {
    const { alice, bob, network } = call(pcmu());
    alice.stream({ csrcs: [5] });
    network.run(500);
    alice.report(1, [], { type: 'sdes', chunks: [cnameChunk(5, 'dave')] });
    network.run(200);
    expect(namesHeard(bob)).toMatchObject({ alice: [1], dave: [5] });
  });

  test("an RTX stream's SRs follow its packets", () => {
    const { alice, bob, network } = call(vp8Rtx());
    alice.stream({ payloadType: 96 });
    network.run(500);
    alice.sendRtp({ ssrc: 2, payloadType: 97, payload: Buffer.from([0x03, 0xf0, 1, 2]) });
    network.run(100);
    sendReport(alice, 2, 1);
    network.run(200);
    expect(bob.got('sr')).toMatchObject([{ ssrc: 2, packets: 1 }]);
  });
});
