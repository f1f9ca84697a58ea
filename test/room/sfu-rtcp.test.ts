import { expect, test } from 'vitest';
import { ECT0 } from '../../src/wire/datagram.ts';
import { compactNtp, toCompactDelay, toNtp } from '../../src/wire/ntp.ts';
import { parsePauseEntries, writePauseEntry } from '../../src/wire/rtcp/pause-entries.ts';
import { ECN, pcmu, SimRoom, vp8 } from '../support/sim-room.ts';
import { camera, readVp8, steps } from '../support/sim-video.ts';

const msOf = ({ seconds, fraction }) => 1000 * (seconds + fraction / 2 ** 32);

function call(sends = pcmu(), receives = sends) {
  const room = new SimRoom({ mode: 'sfu' });
  return { room, alice: room.join('alice', sends), bob: room.join('bob', receives) };
}

test("SRs keep lips in sync, though the sender's clock is wrong and its video is sent late", () => {
  const { room, alice, bob } = call(['a=group:BUNDLE a v', pcmu('mid:a'), vp8('mid:v')]);
  const start = room.network.timeline.now;
  alice.stream({ ssrc: 5, timestamp: 2 ** 32 - 9000 });
  camera(alice, { timestamp: 777 });
  room.network.every(1000, () => {
    const elapsed = room.network.timeline.now - start;
    // The first audio packet leaves at 20 ms, as sampled; the first frame at 40 ms, 150 ms after it was.
    const timestamps = { 5: -9000 + 8 * (elapsed - 20), 1: 777 + 90 * (elapsed + 150) };
    for (const ssrc of [5, 1]) {
      const time = { ntp: toNtp(start + elapsed - 3_600_000), timestamp: timestamps[ssrc] >>> 0 };
      alice.sendRtcp({ type: 'sr', ssrc, ...time, packets: 0, octets: 0, blocks: [] }, alice.cname(ssrc));
    }
  });
  room.run(1100);
  const ages = [
    [0, 8],
    [96, 90],
  ].map(([type, perMs]) => {
    const packet = bob.rtp.findLast(({ payloadType }) => payloadType === type);
    const report = bob.got('sr').findLast(({ ssrc }) => ssrc === packet.ssrc);
    return msOf(toNtp(packet.time)) - msOf(report.ntp) - ((packet.timestamp - report.timestamp) | 0) / perMs;
  });
  expect(ages[1] - ages[0]).toBeCloseTo(150, 0);
  const cnames = bob.got('sdes').flatMap(({ chunks }) => chunks.map(({ items }) => String(items[0].value)));
  expect([...new Set(cnames)]).toEqual([bob.negotiation.leg.cname]);
});

test('a late joiner gets an SR at once, the time in its first packets, and another SR on request', () => {
  const { room, alice } = call();
  alice.stream();
  room.run(5010);
  const carol = room.join('carol', pcmu('extmap:4 urn:ietf:params:rtp-hdrext:ntp-64'));
  room.run(100);
  const [first] = carol.rtp;
  expect(carol.got('sr')).toMatchObject([
    { ssrc: first.ssrc, timestamp: first.timestamp, packets: 1, octets: 160 },
  ]);
  expect(carol.rtp.map(({ extensions }) => 4 in extensions)).toEqual([true, true, true, false, false]);
  const stamp = {
    seconds: first.extensions[4].readUInt32BE(0),
    fraction: first.extensions[4].readUInt32BE(4),
  };
  expect(msOf(stamp)).toBeCloseTo(msOf(carol.got('sr')[0].ntp), 1);

  for (let count = 0; count < 20; count++) {
    carol.report(9, [], { type: 'sr-request', ssrc: 9, media: first.ssrc });
    room.run(1);
  }
  expect(carol.got('sr')).toHaveLength(2);
  expect(alice.got('sr-request')).toEqual([]);
});

test("a viewer's reports end at Weir, and give the round trip and its loss", () => {
  const { room, alice, bob } = call();
  bob.downlink.set({ delay: 30 });
  bob.uplink.set({ delay: 50 });
  alice.stream();
  room.run(1000);
  const { ssrc: media, ntp, time } = bob.got('sr')[0];
  const echo = {
    lastSr: compactNtp(ntp),
    delaySinceLastSr: toCompactDelay(room.network.timeline.now - time),
  };
  bob.report(9, [{ media, lost: 3, highestSequence: bob.rtp.at(-1).sequence, ...echo }]);
  room.run(10_000);
  expect(bob.stats().roundTrip).toBeCloseTo(80, 0);
  expect(bob.stats().routes).toMatchObject([{ lost: 3, source: { leg: 'alice', ssrc: 1 } }]);
  expect([...new Set(alice.got('rr').map(({ ssrc }) => ssrc))]).toEqual([alice.stats().sessions[0].ssrc]);
});

test("marks towards a viewer are Weir's own, and a sender's CE is reported, not passed on", () => {
  const { room, alice, bob } = call(pcmu(...ECN));
  alice.stream({ ecn: (sent) => (sent === 5 ? 3 : 0), count: 10 });
  room.run(3000);
  expect(bob.rtp.map(({ ecn }) => ecn)).toEqual(Array(10).fill(ECT0));
  expect(alice.got('ecn')).toMatchObject([{ media: 1, counters: { ce: 1 } }]);
});

test("the last viewer's PAUSE pauses the sender, and RESUME brings a key frame with no gap", () => {
  const { room, alice, bob } = call(vp8('rtcp-fb:* ccm pause nowait'));
  const video = camera(alice);
  const asked = () =>
    alice.got('pause-resume').flatMap(({ fci }) => parsePauseEntries(fci).map(({ type }) => type));
  room.network.every(10, () => {
    video.active = asked().at(-1) !== 'pause';
  });
  room.run(1000);
  const { ssrc: target } = bob.rtp[0];
  const ask = (type) =>
    bob.report(9, [], { type: 'pause-resume', ssrc: 9, fci: writePauseEntry({ type, target, pauseId: 0 }) });
  ask('pause');
  room.run(8000);
  const before = bob.rtp.length;
  expect(alice.stats().streams).toMatchObject([{ state: 'paused', receivers: 0 }]);
  ask('resume');
  room.run(500);
  expect(readVp8(bob.rtp[before]).key).toBe(true);
  expect(steps(bob.rtp.map(({ sequence }) => sequence))).toEqual([1]);
  expect(room.eventsOf('encoding.changed')).toEqual([]);
});

test.each([
  ['REST', ({ room, bob }, on) => room.rooms.setRoutePaused('room', 'bob', bob.rtp[0].ssrc, on)],
  ['mute', ({ alice }, mute) => alice.set({ mute })],
])('a pause by %s shows in the timestamps alone', (_name, pause) => {
  const parties = call();
  const { room, alice, bob } = parties;
  alice.stream();
  for (const on of [true, false, true]) {
    room.run(1000);
    pause(parties, on);
  }
  expect(steps(bob.rtp.map(({ sequence }) => sequence))).toEqual([1]);
  expect(
    steps(
      bob.rtp.map(({ timestamp }) => timestamp),
      32,
    ),
  ).toEqual([160, 51 * 160]);
});

test('what a leg sends back is dropped as a loop', () => {
  const { room, alice, bob } = call();
  bob.onRtp = bob.onRtcp = ({ bytes }) => bob.send(bytes);
  const source = alice.stream();
  room.run(6000);
  expect(alice.rtp).toEqual([]);
  expect(bob.rtp).toHaveLength(source.sent);
  expect(ssrcs(bob)).toHaveLength(1);
  expect(room.eventsOf('loop.detected')).toMatchObject([{ leg: 'bob' }]);
});

test("a leg that chooses a route's SSRC keeps it, and the route moves", () => {
  const { room, alice, bob } = call();
  alice.stream();
  room.run(210);
  const [{ ssrc, sequence }] = bob.rtp;
  bob.stream({ ssrc, sequence: (sequence + 30_000) & 0xffff });
  room.run(200);
  expect(alice.rtp).toHaveLength(10);
  expect(ssrcs(bob)).toHaveLength(2);
  expect([bob.got('bye'), room.eventsOf('ssrc.collision').length]).toEqual([[], 1]);
});

function ssrcs({ rtp }) {
  return [...new Set(rtp.map(({ ssrc }) => ssrc))];
}
