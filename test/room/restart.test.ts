import { describe, expect, test } from 'vitest';
import { rtp } from '../support/packets.ts';
import { line, pcmu, SimRoom, vp8 } from '../support/sim-room.ts';
import { asSlots, camera } from '../support/sim-video.ts';
import { SrtpEndpoint } from '../support/srtp-endpoint.ts';

const MODES = ['translator', 'sfu', 'mixer'];
const storing = 5;

function joinSecurely(room, id) {
  const srtp = new SrtpEndpoint();
  const client = room.join(id, pcmu(srtp.crypto).replace('RTP/AVPF', 'RTP/SAVPF'));
  srtp.trust(client.negotiation.leg.links[0].channels[0].sdes.localKey);
  listen(room, id, srtp);
  return srtp;
}

function listen(room, id, srtp) {
  room.clients.get(id).endpoint.onPacket = ({ bytes }) => srtp.receive(bytes);
}

/** Alice's stream, as if it had gone on through every restart since `start`. */
function speak(room, start, interval = 20) {
  const elapsed = room.network.now - start;
  const sequence = (65_000 + Math.ceil(elapsed / interval)) & 0xffff;
  const fields = { sequence, timestamp: Math.round(8 * elapsed), interval, step: 8 * interval };
  room.clients.get('alice').stream(fields);
}

describe.each(MODES)('in a %s room', (mode) => {
  test('a secure receiver follows 40 restarts in a row, most of them before any media', () => {
    let room = new SimRoom({ mode, storing });
    const start = room.network.now;
    room.join('alice', pcmu());
    const bob = joinSecurely(room, 'bob');
    speak(room, start);
    room.run(45_000);
    for (let restart = 1; restart <= 40; restart++) {
      room = room.restarted();
      listen(room, 'bob', bob);
      const before = bob.rtp.length;
      if (restart % 20 === 0) speak(room, start);
      room.run(restart % 20 === 0 ? 4000 : 2 * storing);
      if (restart % 20 === 0) expect(bob.rtp.length - before).toBeGreaterThan(190);
    }
    expect(bob.faults).toEqual([]);
    expect(new Set(bob.rtp.map(({ ssrc }) => ssrc)).size).toBe(1);
    expect(bob.rtcpIndices.at(-1)).toBeGreaterThan(2048);
  });

  test('a plain receiver sees the same SSRCs, and numbers and timestamps that go on', () => {
    const before = new SimRoom({ mode, storing });
    const start = before.network.now;
    const bob = [before.join('alice', pcmu()), before.join('bob', pcmu())][1];
    speak(before, start);
    before.run(100_000);
    const after = before.restarted(3000);
    speak(after, start);
    after.run(6000);
    const [last, first] = [bob.rtp.at(-1), after.clients.get('bob').rtp[0]];
    expect(first.ssrc).toBe(last.ssrc);
    expect((first.sequence - last.sequence - 1) & 0xffff).toBeLessThan(3000);
    expect(Math.abs(((first.timestamp - last.timestamp) | 0) / 8 - (first.time - last.time))).toBeLessThan(
      50,
    );
    const reporters = (client) => new Set(client.rtcp.map(({ packets }) => packets[0].ssrc));
    expect([...reporters(bob)]).toEqual(expect.arrayContaining([...reporters(after.clients.get('bob'))]));
  });

  test("the API's pause holds, until the API ends it", () => {
    const before = new SimRoom({ mode, storing });
    const start = before.network.now;
    const bob = [before.join('alice', pcmu()), before.join('bob', pcmu())][1];
    speak(before, start);
    before.run(200);
    const [{ ssrc }] = bob.rtp;
    before.rooms.setRoutePaused('room', 'bob', ssrc, true);
    before.run(200);
    const after = before.restarted();
    speak(after, start);
    after.run(1000);
    expect([after.clients.get('bob').rtp, after.metric('weir_paused_routes')]).toEqual([[], 1]);
    after.rooms.setRoutePaused('room', 'bob', ssrc, false);
    after.run(1000);
    expect([after.clients.get('bob').rtp.length > 45, after.metric('weir_paused_routes')]).toEqual([true, 0]);
  });
});

test('nothing is sent beyond what is stored, however slow the store, and nothing that waited is lost', () => {
  const room = new SimRoom({ storing: 900 });
  room.join('alice', pcmu());
  const bob = joinSecurely(room, 'bob');
  speak(room, room.network.now, 1);
  for (let step = 0; step < 600; step++) {
    room.run(100);
    const reserved = JSON.parse(room.stored.get('bob') ?? '{}').srtp?.out[0][1].rtp[0]?.[1] ?? -1;
    expect(bob.rtp.at(-1)?.index ?? -1).toBeLessThanOrEqual(reserved);
    if (bob.rtp.length > 0) expect(reserved - bob.rtp.at(-1).index).toBeLessThanOrEqual(16_384);
  }
  expect(bob.rtp.length).toBeGreaterThan(59_000);
  expect(bob.rtp.every(({ index }, at) => index === 65_000 + at)).toBe(true);
});

test('a sender that wrapped while Weir was down is still understood, and its old packets are not', () => {
  const before = new SimRoom({ storing });
  const alice = joinSecurely(before, 'alice');
  before.join('bob', pcmu());
  const send = (room, index) => {
    room.clients
      .get('alice')
      .send(alice.seal(rtp({ sequence: index, payload: Buffer.from(`${index}`) }), index));
    room.run(20);
  };
  for (let index = 60_000; index <= 200_000; index += 20_000) send(before, index);
  const after = before.restarted();
  listen(after, 'alice', alice);
  for (const index of [200_000, 400_000, 400_001]) send(after, index);
  expect(after.clients.get('bob').rtp.map(({ payload }) => `${payload}`)).toEqual(['400000', '400001']);
});

test('a receiver behind a NAT is sent media before it speaks again', () => {
  const before = new SimRoom({ storing });
  before.join('alice', pcmu());
  const bob = before.join('bob', pcmu(), { latch: 'nat' });
  before.network.endpoint('10.9.9.9', 7000).send(rtp({ ssrc: 2 }), bob.weir);
  before.run(100);
  const after = before.restarted();
  const mapped = after.network.endpoint('10.9.9.9', 7000);
  after.clients.get('alice').stream({ count: 5 });
  after.run(200);
  expect(mapped.received.filter(({ bytes }) => bytes[1] === 0)).toHaveLength(5);
});

test('slots and clashing SSRCs go to the same sources, whoever speaks first', () => {
  for (const mode of ['sfu', 'translator']) {
    const before = new SimRoom({ mode, storing });
    const bob = before.join('bob', mode === 'sfu' ? [pcmu('mid:a'), pcmu('mid:b')] : pcmu());
    if (mode === 'sfu') asSlots(bob);
    for (const id of ['alice', 'carol']) before.join(id, pcmu('sendonly'));
    const seating = (room, order) => {
      for (const id of order) {
        room.clients.get(id).stream({ ssrc: 7, payload: Buffer.alloc(160, id) });
        room.run(100);
      }
      const { routes } = room.clients.get('bob').stats();
      return Object.fromEntries(routes.map(({ source, ssrc }) => [source.leg, ssrc]));
    };
    const first = seating(before, ['alice', 'carol']);
    expect(Object.keys(first)).toHaveLength(2);
    expect(seating(before.restarted(), ['carol', 'alice'])).toEqual(first);
  }
});

test('simulcast layers that no longer name their RID keep it, and stopped ones are asked for', () => {
  const before = new SimRoom({ mode: 'sfu', storing });
  const simulcast = ['extmap:2 urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id', 'rid:l send', 'rid:h send'];
  const alice = before.join('alice', vp8(...simulcast, 'simulcast:send l;h'));
  camera(alice, { ssrc: 1, rid: 'l' });
  camera(alice, { ssrc: 2, rid: 'h' });
  before.run(4000);
  const after = before.restarted();
  for (const ssrc of [1, 2]) camera(after.clients.get('alice'), { ssrc });
  after.run(200);
  expect(after.clients.get('alice').stats().streams).toMatchObject([{ rid: 'l' }, { rid: 'h' }]);
  expect(after.eventsOf('encoding.changed')).toMatchObject([
    { rid: 'l', active: true },
    { rid: 'h', active: true },
  ]);
});

test('a sender that Weir had paused is sent a RESUME once it is wanted, with the PauseID that it named', () => {
  const before = new SimRoom({ storing });
  const alice = before.join('alice', line('audio PORT RTP/AVPF 0', 'rtcp-mux', 'rtcp-fb:* ccm pause'));
  before.join('bob', pcmu());
  alice.stream({ count: 20 });
  before.run(200);
  before.rooms.setRoutePaused('room', 'bob', 1, true);
  before.run(100);
  // RFC 7728 §7: the target, the type in four bits, a length, and the PauseID.
  const entries = (client) => client.got('pause-resume').map(({ fci }) => fci.toString('hex'));
  expect(entries(alice)).toContain('0000000100000000');
  alice.report(1, [], { type: 'pause-resume', ssrc: 1, fci: Buffer.from('0000000120010028000003fb', 'hex') });
  before.run(100);
  const after = before.restarted();
  after.run(100);
  expect(entries(after.clients.get('alice'))).toEqual([]);
  after.rooms.setRoutePaused('room', 'bob', 1, false);
  after.run(100);
  expect(entries(after.clients.get('alice'))).toEqual(['0000000110000028']);
});
