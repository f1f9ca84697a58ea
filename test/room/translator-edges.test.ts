import { describe, expect, it } from 'vitest';
import { toNtp } from '../../src/wire/ntp.ts';
import { ECN, pcmu, SimRoom } from '../support/sim-room.ts';

const ZERO = { ect0: 0, ect1: 0, ce: 0, notEct: 0, lost: 0, duplicates: 0 };
const sequences = (client) => client.rtp.map(({ sequence }) => sequence);

function pair(a = pcmu(), b = pcmu()) {
  const room = new SimRoom();
  const pause = (paused) => room.rooms.setRoutePaused('room', 'bob', 1, paused);
  return { room, pause, alice: room.join('alice', a), bob: room.join('bob', b) };
}

describe('a translator', () => {
  it('sends no RTCP into the middle of a packet that brings a new contributor', () => {
    const { room, alice, bob } = pair(pcmu('rtcp-fb:* ccm pause nowait'));
    bob.stream({ ssrc: 2, count: 1 });
    room.run(100);
    room.rooms.setRoutePaused('room', 'alice', 2, true);
    room.run(100);
    alice.sendRtp({ sequence: 0 });
    room.run(1000);
    alice.sendRtp({ sequence: 1, csrcs: [9], payload: Buffer.from('whole') });
    room.run();
    expect(bob.rtp.at(-1)).toMatchObject({ ssrc: 1, csrcs: [9], payload: Buffer.from('whole') });
  });

  it('does not take a second sender for a loop because its numbers are near', () => {
    const { room, alice, bob } = pair(pcmu(), pcmu('ptime:40'));
    const carol = room.join('carol', pcmu());
    alice.stream({ count: 50 });
    room.run(500);
    carol.stream({ count: 10, payload: Buffer.alloc(160, 0xee) });
    room.run(600);
    expect([alice.rtp.length, carol.stats().drops, bob.stats().routes.length]).toEqual([10, {}, 2]);
  });

  it('does not resume its numbering at a late packet', () => {
    const { room, pause, alice, bob } = pair();
    const send = (...list) => {
      for (const sequence of list) alice.sendRtp({ sequence });
      room.run();
    };
    send(1);
    pause(true);
    send(2, 4, 50);
    pause(false);
    send(3, 51);
    expect(sequences(bob)).toEqual([1, 2]);
  });

  it('splits at maxptime, and does not then merge up to it', () => {
    const { room, alice, bob } = pair(pcmu(), pcmu('maxptime:60'));
    alice.sendRtp({ sequence: 999, timestamp: 2 ** 32 - 960, payload: Buffer.alloc(960) });
    alice.stream({ count: 3 });
    room.run(200);
    expect(bob.rtp.map(({ payload }) => payload.length)).toEqual([480, 480, 160, 160, 160]);
  });

  it("continues a silent player's numbers when its sender restarts with lower ones", () => {
    const { room, alice, bob } = pair();
    const carol = room.join('carol', pcmu());
    carol.report(3);
    alice.sendRtp({ ssrc: 1, sequence: 20_000 });
    room.run(1500);
    alice.sendRtp({ ssrc: 2, sequence: 1000 });
    room.run();
    expect([sequences(bob), sequences(carol)]).toEqual([
      [20_000, 20_001],
      [20_000, 1000],
    ]);
  });

  it("keeps a reporter's ECN counters growing when Weir's take their place", () => {
    const { room, alice, bob } = pair(pcmu(...ECN), pcmu(...ECN));
    alice.stream({ ecn: 2 });
    const report = (counters) => {
      const entries = [{ media: 1, counters: { ...ZERO, ...counters } }];
      const summary = { type: 'xr', ssrc: 2, blocks: [{ type: 'ecn-summary', entries }] };
      bob.report(2, [{ media: 1, highestSequence: bob.rtp.at(-1).sequence }], summary);
    };
    room.run(1010);
    report({ ect0: 45, ce: 5 });
    for (const notEct of [50, 100]) {
      room.run(1000);
      report({ ect0: 45, ce: 5, notEct });
    }
    room.run(100);
    const heard = alice
      .got('xr')
      .filter(({ ssrc }) => ssrc === 2)
      .map(({ blocks }) => blocks[0].entries[0].counters);
    expect(heard.map(({ ect0, ce, notEct }) => [ect0, ce, notEct])).toEqual([
      [45, 5, 0],
      [95, 5, 0],
      [145, 5, 0],
    ]);
  });

  it("counts a late joiner's wraps as the sender does, before and after a pause", () => {
    const room = new SimRoom();
    const alice = room.join('alice', pcmu());
    alice.stream({ sequence: 65_530 });
    room.run(410);
    const bob = room.join('bob', pcmu());
    room.run(20);
    bob.report(2, [{ media: 1, highestSequence: 14 }]);
    room.run(100);
    expect(alice.got('rr').findLast(({ ssrc }) => ssrc === 2).blocks).toMatchObject([
      { highestSequence: 65_550 },
    ]);
  });

  it('keeps ECN feedback from a sender without ECN, and a discard count from going alone', () => {
    const { room, alice, bob } = pair(pcmu(), pcmu('ptime:40', ...ECN));
    alice.stream({ count: 2 });
    room.run(100);
    const span = { firstSequence: 0, intervalFirstSequence: 0, lastSequence: 9000, intervalDuration: 1 };
    const blocks = [
      { type: 'measurement', media: 1, ...span, cumulativeDuration: { seconds: 1, fraction: 0 } },
      { type: 'discard-count', media: 1, span: 'interval', cause: 'late', count: 1 },
    ];
    const ecn = { type: 'ecn', ssrc: 2, media: 1, highestSequence: 1000, counters: { ...ZERO, notEct: 1 } };
    bob.report(2, [], ecn, { type: 'xr', ssrc: 2, blocks });
    room.run(100);
    expect([alice.got('ecn'), alice.got('xr')]).toEqual([[], []]);
  });

  it("keeps a late joiner's SR within the MTU, whatever the sender says of itself", () => {
    const room = new SimRoom();
    const alice = room.join('alice', pcmu());
    alice.stream();
    const items = [1, 2, 3, 4, 5, 6].map((id) => ({ id, value: Buffer.alloc(250, 'x') }));
    const sr = {
      type: 'sr',
      ssrc: 1,
      ntp: toNtp(room.network.now),
      timestamp: 0,
      packets: 0,
      octets: 0,
      blocks: [],
    };
    alice.sendRtcp(sr, { type: 'sdes', chunks: [{ ssrc: 1, items }] });
    room.run(200);
    const bob = room.join('bob', pcmu());
    room.run(40);
    expect(bob.got('sr')).toHaveLength(1);
    expect(Math.max(...bob.rtcp.map(({ bytes }) => bytes.length))).toBeLessThanOrEqual(1200);
  });

  it('leaves a subsession SSRCs for senders however many viewers report', () => {
    const room = new SimRoom();
    const relay = room.join('relay', ['a=group:BUNDLE a', pcmu('mid:a', 'ssrc-prefix: non-relay 0x111111')]);
    relay.sendRtp({ ssrc: 0x1111_1101 });
    const viewers = Array.from({ length: 260 }, (_, n) => room.join(`viewer-${n}`, pcmu()));
    for (const [n, viewer] of viewers.entries()) viewer.report(n + 1);
    room.run(100);
    viewers[259].sendRtp({ ssrc: 5000 });
    room.run();
    expect(relay.rtp).toHaveLength(1);
    expect(viewers[0].stats().sessions[0].rtcp.forwardedReports).toBe(0);
  });
});
