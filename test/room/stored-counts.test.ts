import { describe, expect, test } from 'vitest';
import { CE, ECT0 } from '../../src/wire/datagram.ts';
import { star } from '../support/sim-cascade.ts';
import { ECN, pcmu, SimRoom } from '../support/sim-room.ts';

const MEDIA = pcmu(...ECN);

/** Every count of losses, CE marks and ECT marks that `reporter` has told the sender of stream 1, in order. */
function told(client, reporter?) {
  return client.rtcp
    .flatMap(({ packets }) => packets.filter(({ ssrc }) => ssrc === (reporter ?? ssrc)))
    .flatMap((packet) =>
      packet.type === 'xr' ? packet.blocks[0].entries : packet.type === 'ecn' ? [packet] : [],
    )
    .map(({ counters }) => counters);
}

/** Sends a stream of which every tenth packet is marked CE, and every seventh is lost. */
function sendBadly(client) {
  const source = client.stream({ ecn: (count) => (count % 10 === 9 ? CE : ECT0) });
  client.uplink.set({ drop: ({ bytes }) => bytes[1] === 0 && source.sent % 7 === 6 });
  return source;
}

/** Runs until the moment at which `alice` reads the next counts, and returns them. */
function untilTold(alice, reporter?) {
  alice.clear();
  while (told(alice, reporter).length === 0) alice.room.run(1);
  return told(alice, reporter).at(-1);
}

function expectToGoOn(before, after) {
  // The stream is clean after the restart. Only what was stored and not yet told may be added.
  for (const name of ['ce', 'lost']) {
    expect(after[name] - before[name]).toBeGreaterThanOrEqual(0);
    expect(after[name] - before[name]).toBeLessThanOrEqual(4);
  }
  expect([before.ce > 10, before.lost > 10, after.ect0 > before.ect0]).toEqual([true, true, true]);
}

describe.each([5, 300])('with a store that takes %i ms, a crash just after a report', (storing) => {
  test.each(['sfu', 'mixer'])("leaves Weir's own counts in a %s room as they were", (mode) => {
    const room = new SimRoom({ mode, storing });
    const alice = room.join('alice', MEDIA);
    const source = sendBadly(alice);
    room.run(8000);
    const before = untilTold(alice);
    const restored = room.restarted(0).clients.get('alice');
    restored.stream({ sequence: source.sequence, ecn: ECT0 });
    const after = untilTold(restored);
    expectToGoOn(before, after);
    expect(after.ce).toBeLessThanOrEqual(source.sent / 10);
    expect(after.lost).toBeLessThanOrEqual(source.sent / 7);
  });

  test.each(['east', 'west'])(
    'leaves the counts given in the name of a receiver on the %s relay',
    (where) => {
      const listen = ({ network, [where]: relay }) => {
        const bob = relay.clients.get('bob');
        network.every(1000, () => bob.report(9, [{ media: 1, highestSequence: bob.rtp.at(-1).sequence }]));
      };
      const first = star('translator', { storing });
      const alice = first.east.join('alice', MEDIA);
      first[where].join('bob', pcmu());
      const source = sendBadly(alice);
      listen(first);
      first.network.run(8000);
      const before = untilTold(alice, 9);
      const second = first.restarted(0);
      const restored = second.east.clients.get('alice');
      restored.stream({ sequence: source.sequence, ecn: ECT0 });
      listen(second);
      expectToGoOn(before, untilTold(restored, 9));
    },
  );
});

test('the time that a report waits for the store is in its DLSR', () => {
  const room = new SimRoom({ mode: 'sfu', storing: 300 });
  const alice = room.join('alice', MEDIA);
  const sentAt = room.network.now;
  const info = { ntp: { seconds: 1, fraction: 0 }, timestamp: 0, packets: 0, octets: 0 };
  alice.sendRtcp({ type: 'sr', ssrc: 1, ...info, blocks: [] }, alice.cname(1));
  sendBadly(alice);
  room.run(10_000);
  const reports = alice.got('rr').filter(({ blocks }) => blocks.length > 0);
  expect(reports.length).toBeGreaterThan(5);
  for (const { time, blocks } of reports)
    expect(blocks[0].delaySinceLastSr / 65.536).toBeCloseTo(time - sentAt, 0);
});

test('reports go on while the store is down, and steady loss costs two writes a second', () => {
  const down = new SimRoom({ mode: 'sfu', storing: 1e6 });
  const alice = down.join('alice', MEDIA);
  sendBadly(alice);
  down.run(10_000);
  expect(alice.got('xr').filter(({ blocks }) => blocks[0].entries.length > 0).length).toBeGreaterThan(5);

  const room = new SimRoom({ mode: 'sfu', storing: 5 });
  let writes = 0;
  room.stored.set = () => writes++;
  sendBadly(room.join('alice', MEDIA));
  room.run(20_000);
  expect(writes).toBeGreaterThan(20);
  expect(writes).toBeLessThanOrEqual(46);
});

test.each([undefined, 300])(
  'ECN feedback that waited is not behind the summary before it (store: %s)',
  (storing) => {
    const room = new SimRoom({ mode: 'sfu', storing });
    const alice = room.join('alice', pcmu(...ECN).replace('\r\n', '\r\nb=AS:24\r\n'));
    sendBadly(alice);
    room.run(60_000);
    const counts = told(alice).map(({ ect0 }) => ect0);
    expect([alice.got('ecn').length > 20, alice.got('xr').length > 5]).toEqual([true, true]);
    expect(counts).toEqual(counts.toSorted((a, b) => a - b));
  },
);
