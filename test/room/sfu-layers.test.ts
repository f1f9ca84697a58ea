import { expect, test } from 'vitest';
import { hex } from '../support/packets.ts';
import { line, SimRoom, vp8 } from '../support/sim-room.ts';
import { camera, readVp8, runs, simulcast, steps, vp8Rtx } from '../support/sim-video.ts';

const WIDTHS = { q: 160, h: 320, f: 640 };

function conference({ rids = ['q', 'h', 'f'], options } = {}) {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', vp8Rtx('sendonly', ...simulcast(...rids)));
  const bob = room.join('bob', vp8('recvonly'), { options });
  const layers = Object.fromEntries(
    rids.map((rid, index) => [rid, camera(alice, { ssrc: index + 1, rid, width: WIDTHS[rid] })]),
  );
  room.run(1000);
  const changes = () => room.eventsOf('encoding.changed').map(({ rid, active }) => `${rid} ${active}`);
  return { room, alice, bob, layers, changes, seen: () => bob.rtp.map(readVp8) };
}

/** What a decoder needs of a stream, whatever was switched behind it. */
function expectOneStream(packets) {
  const frames = packets.filter(({ start }) => start);
  expect(new Set(packets.map(({ ssrc }) => ssrc)).size).toBe(1);
  expect(steps(packets.map(({ sequence }) => sequence))).toEqual([1]);
  expect(
    steps(
      frames.map(({ pictureId }) => pictureId),
      15,
    ),
  ).toEqual([1]);
  expect(
    steps(
      frames.filter(({ temporal }) => temporal === 0).map(({ baseIndex }) => baseIndex),
      8,
    ),
  ).toEqual([1]);
  expect(steps(runs(frames.map(({ keyIndex }) => keyIndex)), 5).filter((step) => step !== 1)).toEqual([]);
  const times = steps(
    frames.map(({ timestamp }) => timestamp),
    32,
  );
  expect(times[0]).toBeGreaterThan(0);
  expect(times.at(-1)).toBeLessThan(2 * 90_000);
  expect(packets.filter(({ width, key }, index) => width !== packets[index - 1]?.width && !key)).toEqual([]);
}

test.each([[['q', 'h', 'f']], [['f', 'h', 'q']], [['h', 'f', 'q']]])(
  'switches down and up read as one stream, with RIDs listed as %j',
  (rids) => {
    const { room, bob, seen } = conference({ rids });
    for (const spatial of [0, 1, 2]) {
      bob.set({ preferredLayer: { spatial } });
      room.run(1000);
    }
    expect(runs(seen().map(({ width }) => width)).slice(-4)).toEqual([640, 160, 320, 640]);
    expectOneStream(seen());
    expect(room.eventsOf('route.switched').slice(-3)).toMatchObject([
      { leg: 'bob', spatial: 0, rid: 'q' },
      { spatial: 1, rid: 'h' },
      { spatial: 2, rid: 'f' },
    ]);
    expect(bob.stats().routes).toMatchObject([{ layer: { spatial: 2, rid: 'f' } }]);
  },
);

test('the old layer plays on while the key frame is awaited', () => {
  const { room, bob, layers, seen } = conference();
  layers.q.deaf = true;
  bob.set({ preferredLayer: { spatial: 0 } });
  bob.clear();
  room.run(6000);
  expect(seen().map(({ width }) => width)).toEqual(Array(300).fill(640));
});

test('a limit for one source overrides the general one', () => {
  const { seen } = conference({
    options: { preferredLayer: { spatial: 0, sources: { alice: { spatial: 1 } } } },
  });
  expect(seen().at(-1).width).toBe(320);
});

test('dropped temporal layers leave no gap, and return only at frames that can be decoded', () => {
  const { room, bob, seen } = conference();
  const temporalAt = (temporal) => {
    bob.set({ preferredLayer: { temporal } });
    room.run(500);
    const from = bob.rtp.length;
    room.run(800);
    return seen().slice(from);
  };
  expect(temporalAt(0).map(({ temporal }) => temporal)).toEqual(Array(10).fill(0));
  expect(temporalAt(1)).toHaveLength(20);
  expect(temporalAt(0)).toHaveLength(10);
  const from = bob.rtp.length;
  expect(temporalAt(2)).toHaveLength(40);
  const firsts = [1, 2].map((layer) => bob.rtp.slice(from).find(({ payload }) => payload[5] >> 6 === layer));
  expect(firsts.map(({ payload }) => payload[5] & 0x20)).toEqual([0x20, 0x20]);
  expect(firsts[0].time).toBeLessThan(firsts[1].time);
  expectOneStream(seen());
});

test.each([{ active: false }, { padding: true }])(
  'a layer that turns to %j is left, and taken again',
  (fault) => {
    const { room, layers, seen } = conference();
    Object.assign(layers.f, fault);
    room.run(1000);
    expect(seen().at(-1).width).toBe(320);
    Object.assign(layers.f, { active: true, padding: false });
    room.run(100);
    expect(seen().at(-1).width).toBe(640);
    expectOneStream(seen());
  },
);

test('padding between frames is not forwarded and leaves no gap', () => {
  const { room, bob, layers, seen } = conference();
  room.network.every(70, layers.f.pad);
  room.run(1000);
  expect(bob.rtp.filter(({ padding }) => padding > 0)).toEqual([]);
  expectOneStream(seen());
});

test('unwatched encodings are stopped, stay known however long, and come back when wanted', () => {
  const { room, bob, layers, changes, seen } = conference();
  const obey = () => {
    for (const { rid, active } of room.eventsOf('encoding.changed')) layers[rid].active = active;
  };
  room.network.every(50, obey);
  expect(changes()).toEqual([]);
  room.run(120_000);
  expect(changes().sort()).toEqual(['h false', 'q false']);
  expect(room.eventsOf('stream.ended')).toEqual([]);
  expect(room.metric('weir_inactive_encodings')).toBe(2);

  bob.set({ preferredLayer: { spatial: 0 } });
  room.run(300);
  expect(seen().at(-1).width).toBe(160);
  room.run(10_000);
  expect(changes().filter((change) => change.startsWith('f'))).toEqual(['f false']);
  expect(Object.values(layers).map(({ active }) => active)).toEqual([true, false, false]);
  expectOneStream(seen());
});

test('stopped encodings are restarted when the only one left running fails', () => {
  const { room, layers, seen } = conference();
  room.network.every(50, () => {
    for (const { rid, active } of room.eventsOf('encoding.changed')) layers[rid].active = active;
  });
  room.run(5000);
  expect(layers.h.active).toBe(false);
  layers.f.stop();
  room.run(2000);
  expect(seen().at(-1).width).toBe(320);
});

test('a passing lack of viewers does not stop an encoding', () => {
  const { room, bob, changes } = conference();
  bob.set({ subscribe: [] });
  room.run(1000);
  bob.set({ subscribe: 'all' });
  room.run(10_000);
  expect(changes().filter((change) => change.startsWith('f'))).toEqual([]);
});

test('a layer that timed out is recognised without its RID, which browsers stop sending', () => {
  const { room, layers, seen } = conference();
  layers.f.active = false;
  room.run(60_000);
  expect(room.eventsOf('stream.ended')).toMatchObject([{ ssrc: 3, reason: 'timeout' }]);
  Object.assign(layers.f, { active: true, rid: undefined });
  room.run(200);
  expect(seen().at(-1).width).toBe(640);
  expectOneStream(seen());
});

test('H.264 in a SIM group switches at the SPS, not at the IDR slice after it', () => {
  const h264 = (...more) =>
    line(
      'video PORT RTP/AVPF 96',
      'rtcp-mux',
      'rtpmap:96 H264/90000',
      'fmtp:96 packetization-mode=1',
      ...more,
    );
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join(
    'alice',
    h264('sendonly', 'ssrc-group:SIM 1 2', 'ssrc:1 cname:a', 'ssrc:2 cname:a'),
  );
  const bob = room.join('bob', h264('recvonly'));
  const units = ['67 42', '68 ce', '65 88', '41 9a', '41 9a', '41 9a'];
  for (const ssrc of [1, 2]) {
    alice.stream({
      ssrc,
      payloadType: 96,
      step: 1800,
      payload: (sent) => hex(`${units[sent % 6]} 0${ssrc}`),
    });
  }
  room.run(670);
  bob.set({ preferredLayer: { spatial: 0 } });
  bob.clear();
  room.run(300);
  const first = bob.rtp.findIndex(({ payload }) => payload[2] === 1);
  expect(first).toBeGreaterThan(2);
  expect(bob.rtp.slice(first, first + 3).map(({ payload }) => payload.toString('hex'))).toEqual([
    '674201',
    '68ce01',
    '658801',
  ]);
  expect(steps(bob.rtp.map(({ sequence }) => sequence))).toEqual([1]);
});

test('fifty viewers joining at once cause one key frame, and each starts with it', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', vp8('sendonly'));
  alice.uplink.set({ delay: 30 });
  camera(alice);
  room.run(1000);
  const viewers = Array.from({ length: 50 }, (_, index) => {
    room.run(1);
    return room.join(`viewer${index}`, vp8('recvonly'));
  });
  room.run(5000);
  expect(alice.got('pli')).toHaveLength(1);
  expect(viewers.map(({ rtp }) => readVp8(rtp[0]).key)).toEqual(Array(50).fill(true));

  for (const viewer of viewers) viewer.report(9, [], { type: 'pli', ssrc: 9, media: viewer.rtp[0].ssrc });
  room.run(5000);
  expect(alice.got('pli')).toHaveLength(2);
});

test('a key-frame request is repeated until it is answered, and not after its viewer has left', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', vp8('sendonly'));
  const video = camera(alice, { deaf: true });
  room.run(1000);
  const bob = room.join('bob', vp8('recvonly'));
  room.run(1200);
  // Meanwhile the viewer is started from the last key frame.
  expect([alice.got('pli').length, readVp8(bob.rtp[0]).frame]).toEqual([3, 1]);
  video.deaf = false;
  room.run(10_000);
  expect(alice.got('pli')).toHaveLength(4);

  video.deaf = true;
  bob.leave();
  const carol = room.join('carol', vp8('recvonly'));
  room.run(100);
  carol.leave();
  room.run(10_000);
  expect(alice.got('pli')).toHaveLength(5);
});

test('video that Weir cannot read flows unchanged, and again after a mute', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const [alice, bob] = [room.join('alice', vp8('sendonly')), room.join('bob', vp8('recvonly'))];
  const payload = (sent) =>
    Buffer.from(Array.from({ length: 50 }, (_, at) => (sent * 37 + at * sent * 11) & 0xff));
  alice.stream({ payloadType: 96, step: 1800, payload });
  room.run(2010);
  expect(bob.rtp.map((packet) => packet.payload)).toEqual(bob.rtp.map((_, sent) => payload(sent)));
  expect(bob.rtp.length).toBeGreaterThanOrEqual(100);
  alice.set({ mute: true });
  room.run(500);
  alice.set({ mute: false });
  bob.clear();
  room.run(200);
  expect(bob.rtp).toHaveLength(10);
});

test.each([
  ['VP9', '08 82', '48 86'],
  ['AV1', '18 0a', '10 32'],
  ['H264', '65 88', '41 9a'],
])('a late joiner starts at the last %s key frame of a sender that cannot be asked', (codec, key, delta) => {
  const media = line('video PORT RTP/AVP 96', 'rtcp-mux', `rtpmap:96 ${codec}/90000`);
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', media);
  alice.stream({ payloadType: 96, step: 1800, count: 202, payload: (sent) => hex(sent % 200 ? delta : key) });
  room.run(500);
  const bob = room.join('bob', media);
  room.run(4000);
  const sent = [key, ...Array(199).fill(delta), key, delta];
  expect(bob.rtp.map(({ payload }) => payload)).toEqual(sent.map(hex));
  expect(alice.got('pli')).toHaveLength(1);
});
