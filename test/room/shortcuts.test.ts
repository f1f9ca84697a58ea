import { describe, expect, test } from 'vitest';
import { Feed } from '../../src/room/translator/feed.ts';
import { gcmCrypto, gcmKey, secure } from '../support/gcm-client.ts';
import { line, pcmu, SimRoom, vp8 } from '../support/sim-room.ts';
import { readVp8, vp8Payload } from '../support/sim-video.ts';

// test/fuzz/shortcuts.test.ts shows that they change nothing. These show when they are taken.

const bypassed = (client) => client.stats().streams[0].shortcutPackets;

function joinSecure(room, id, seed) {
  const key = gcmKey(seed);
  return secure(room.join(id, line('audio PORT RTP/SAVPF 0', 'rtcp-mux', gcmCrypto(key))), key);
}

describe.each(['translator', 'sfu'])('in a %s room', (mode) => {
  test.each([
    ['plain legs', (room, id) => room.join(id, pcmu())],
    ['phones that ask for the ptime in use', (room, id) => room.join(id, pcmu('ptime:20'))],
    ['SRTP legs, across a wrap and several reservations', joinSecure],
  ])('nearly all packets take a shortcut between %s', (_, join) => {
    const room = new SimRoom({ mode, storing: 5 });
    const [alice, bob] = ['alice', 'bob'].map((id, seed) => join(room, id, seed));
    alice.stream({ sequence: 65_000, count: 6000 });
    room.run(121_000);
    expect(bob.rtp).toHaveLength(6000);
    expect(bypassed(alice)).toBeGreaterThan(5980);
    expect(room.metric('weir_shortcut_packets_total', 'out')).toBe(bypassed(alice));
  });

  test.each([
    ['its packets have extensions', { extensions: { 1: Buffer.of(1) } }, pcmu()],
    ['a receiver has ECN', {}, pcmu('ecn-capable-rtp: leap')],
    ['a receiver needs it transcoded', {}, line('audio PORT RTP/AVP 8', 'rtcp-mux')],
  ])('a stream takes none while %s', (_, fields, media) => {
    const room = new SimRoom({ mode });
    const alice = room.join('alice', pcmu());
    const bob = room.join('bob', media);
    alice.stream(fields);
    room.run(1000);
    expect([bypassed(alice), bob.rtp.length > 40]).toEqual([0, true]);
  });

  test('a flood does not get round the rate limit', () => {
    const room = new SimRoom({ mode, settings: { maxPacketRate: 2000 } });
    const [alice, bob] = ['alice', 'bob'].map((id) => room.join(id, pcmu()));
    alice.stream({ interval: 0.5 });
    room.run(10_000);
    expect(bypassed(alice)).toBeGreaterThan(0);
    // 500 audio packets a second, and a burst of twice that.
    expect(bob.rtp.length).toBeLessThanOrEqual(6000);
  });

  test('a room that is always being entered mostly does without', () => {
    const room = new SimRoom({ mode });
    const [alice, bob] = ['alice', 'bob'].map((id) => room.join(id, pcmu()));
    alice.stream();
    room.network.every(7, () => bob.report(2));
    room.run(10_000);
    expect(bob.rtp).toHaveLength(500);
    expect(bypassed(alice)).toBeLessThan(50);
  });
});

test('a key frame that took a shortcut is not asked for again', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const [alice, bob] = ['alice', 'bob'].map((id) => room.join(id, vp8()));
  let key = true;
  alice.onRtcp = ({ packets }) => {
    key ||= packets.some(({ type }) => type === 'pli');
  };
  const payload = (frame) => {
    const bytes = vp8Payload({
      start: true,
      key,
      pictureId: frame,
      baseIndex: 0,
      keyIndex: 0,
      width: 320,
      frame,
    });
    key = false;
    return bytes;
  };
  alice.stream({ payloadType: 96, step: 1800, payload });
  room.run(2000);
  const before = bypassed(alice);
  alice.clear();
  for (let asked = 1; asked <= 10; asked++) {
    bob.report(2, [], { type: 'pli', ssrc: 2, media: bob.rtp[0].ssrc });
    room.run(2000);
  }
  expect(alice.got('pli')).toHaveLength(10);
  expect(bypassed(alice) - before).toBeGreaterThan(990);
});

test('a restarted sender gets its place two seconds after the last packet, whenever that was accounted for', () => {
  const room = new SimRoom();
  const [alice, bob] = ['alice', 'bob'].map((id) => room.join(id, pcmu()));
  const [first, second] = [6000, 6002].map((port) => room.network.endpoint(alice.address, port));
  alice.endpoint = first;
  alice.stream({ count: 50 });
  room.run(1001);
  alice.endpoint = second;
  room.run(1500);
  alice.stream({ ssrc: 2 });
  room.run(1000);
  expect(room.metric('weir_shortcut_packets_total', 'in')).toBeGreaterThan(50);
  expect(bob.rtp.find(({ ssrc }) => ssrc === 2).time - bob.rtp[49].time).toBe(2001);
});

test('a fault in accounting for one shortcut leaves no other open, and no SRTP index unspent', () => {
  const room = new SimRoom({ storing: 5 });
  const [alice, bob] = ['alice', 'bob'].map((id, seed) => joinSecure(room, id, seed));
  for (const ssrc of [1, 2]) alice.stream({ ssrc });
  room.run(1030);
  const { note } = Feed.prototype;
  Feed.prototype.note = () => expect.unreachable('fault');
  try {
    expect(() => alice.stats()).toThrow('fault');
  } finally {
    Feed.prototype.note = note;
  }
  const { rtpTransport: channel } = room.rooms.room('room').leg('bob').sessions.values().next().value;
  expect([1, 2].map((ssrc) => channel.lastSequence(ssrc))).toEqual([1050, 1050]);
  room.run(1000);
  expect(bob.rtp).toHaveLength(202);
});

test('picture ids go on from the last packet of a run that had one', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const [alice, bob] = ['alice', 'bob'].map((id) => room.join(id, vp8()));
  const numbered = (frame) =>
    vp8Payload({
      start: true,
      key: true,
      pictureId: frame,
      baseIndex: frame,
      keyIndex: 0,
      width: 320,
      frame,
    });
  const payload = (frame) => (frame === 49 ? Buffer.of(0, 1, 2) : numbered(frame));
  alice.stream({ payloadType: 96, step: 1800, payload, count: 50 });
  room.run(1010);
  alice.stream({ ssrc: 2, payloadType: 96, step: 1800, payload, count: 1 });
  room.run(30);
  expect(room.metric('weir_shortcut_packets_total', 'out')).toBeGreaterThan(40);
  expect(readVp8(bob.rtp.at(-1))).toMatchObject({ pictureId: 49, baseIndex: 49 });
});
