import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { ECT1 } from '../../src/wire/datagram.ts';
import { parseStun, STUN_BINDING, verifyStun, writeStun } from '../../src/wire/stun.ts';
import { rtp } from '../support/packets.ts';
import { SimNetwork } from '../support/sim-network.ts';
import { openLink, simTransport } from '../support/sim-transport.ts';

const credentials = (ufrag) => ({ ufrag, password: `${ufrag}-password-of-22-letters` });
const ICE = { local: credentials('weir'), remote: credentials('peer') };

function request({ password = ICE.local.password, ...fields } = {}) {
  const base = { class: 'request', method: STUN_BINDING, transactionId: randomBytes(12), iceControlling: 1n };
  return writeStun({ ...base, username: 'weir:peer', priority: 1, ...fields }, password ?? undefined);
}

function setUp(ice = ICE) {
  const network = new SimNetwork();
  const weir = simTransport(network, { deny: ['10.0.0.66'] });
  const leg = openLink(weir, { port: 'shared', ice });
  const [wifi, mobile] = [network.endpoint('10.0.0.2', 5004), network.endpoint('10.0.0.3', 5004)];
  const send = (peer, bytes, tos) => {
    peer.send(bytes, leg.at, tos);
    network.run();
    return peer.take()[0];
  };
  const check = (peer, fields) => {
    const reply = send(peer, request(fields));
    return reply && parseStun(reply.bytes);
  };
  return { network, weir, leg, wifi, mobile, send, check, destination: () => leg.link.stats().destination };
}

test('nothing flows before a check, whose signed response names its source', () => {
  const { leg, wifi, send, check } = setUp();
  send(wifi, rtp());
  expect([leg.send(rtp()), leg.rtp, leg.link.stats().state]).toEqual([false, [], 'waiting']);
  const response = check(wifi);
  expect(response).toMatchObject({
    class: 'success',
    mappedAddress: { ip: Buffer.of(10, 0, 0, 2), port: 5004 },
  });
  expect(verifyStun(response, ICE.local.password)).toBe(true);
  send(wifi, rtp());
  expect([leg.send(rtp()), leg.rtp, leg.readies]).toEqual([true, [rtp()], 1]);
});

test.each([{ password: 'wrong' }, { password: null }, { username: 'weir:other' }, { class: 'indication' }])(
  'a check with %o is counted, and gets no reply and no media',
  (fields) => {
    const { leg, wifi, check } = setUp();
    expect(check(wifi, { useCandidate: true, ...fields })).toBeUndefined();
    expect([leg.channel.ready, leg.drops()]).toEqual([false, { 'ice-unauthenticated': 1 }]);
  },
);

test('a peer that also thinks itself controlled is told so', () => {
  const { leg, wifi, check } = setUp();
  expect(check(wifi, { iceControlling: undefined, iceControlled: 1n }).error.code).toBe(487);
  expect(leg.channel.ready).toBe(false);
});

test('a check that outruns the answer is not refused', () => {
  const { wifi, check } = setUp({ local: ICE.local });
  expect(check(wifi).class).toBe('success');
});

test('the ECN check is echoed in an unmarked response', () => {
  const { wifi, send } = setUp();
  const reply = send(wifi, request({ ecnCheck: {} }), ECT1);
  expect([parseStun(reply.bytes).ecnCheck, reply.tos]).toEqual([{ echo: ECT1 }, 0]);
});

test('media moves on nomination, not on a mere check, and back when the peer returns', () => {
  const { network, wifi, mobile, send, check, destination } = setUp();
  check(wifi, { useCandidate: true });
  check(mobile);
  expect(destination()).toBe('10.0.0.2:5004');
  check(mobile, { useCandidate: true });
  send(wifi, rtp());
  expect(destination()).toBe('10.0.0.3:5004');
  network.run(1500);
  send(wifi, rtp());
  expect(destination()).toBe('10.0.0.2:5004');
});

test('a nomination replayed from elsewhere does not draw the media away', () => {
  const { leg, wifi, mobile, send, destination } = setUp();
  const nomination = request({ useCandidate: true });
  expect([wifi, mobile, wifi].map((peer) => send(peer, nomination) !== undefined)).toEqual([
    true,
    false,
    true,
  ]);
  expect([destination(), leg.drops()]).toEqual(['10.0.0.2:5004', { 'ice-replayed': 1 }]);
});

test("valid credentials win neither another leg's address nor a forbidden one", () => {
  const { network, weir, leg, wifi, check } = setUp();
  openLink(weir, { port: 'shared', remote: wifi });
  expect([check(wifi), check(network.endpoint('10.0.0.66', 1))]).toEqual([undefined, undefined]);
  expect(leg.drops()).toEqual({ 'ice-address-taken': 1, 'forbidden-source': 1 });
});

test('a restart keeps the media flowing, and retires the old credentials', () => {
  const { leg, wifi, mobile, check, destination } = setUp();
  check(wifi, { useCandidate: true });
  const ice = { local: credentials('new'), remote: credentials('peer2') };
  leg.update({ ice });
  expect([check(mobile, { useCandidate: true }), destination()]).toEqual([undefined, '10.0.0.2:5004']);
  check(mobile, { useCandidate: true, username: 'new:peer2', password: ice.local.password });
  expect(destination()).toBe('10.0.0.3:5004');
});

test('consent lasts while checks come, and ends 30 s after the last', () => {
  const { network, weir, leg, wifi, check } = setUp();
  for (let i = 0; i < 100; i++) {
    network.run(5000);
    check(wifi);
  }
  network.run(29_900);
  expect(leg.failures).toEqual([]);
  network.run(200);
  expect(leg.failures).toEqual(['ICE consent expired after 30 s']);
  expect([leg.send(rtp()), check(wifi), leg.link.stats().state]).toEqual([false, undefined, 'failed']);
  openLink(weir, { port: 'shared', remote: wifi });
});

test('a peer that never checks is reported, but not after its link is closed', () => {
  const [abandoned, closed] = [setUp(), setUp()];
  closed.leg.set.close();
  for (const { network } of [abandoned, closed]) network.run(3_600_000);
  expect([abandoned.leg.failures, closed.leg.failures]).toEqual([
    ['No valid ICE check came within 30 s'],
    [],
  ]);
});

test('a peer with endless addresses holds a bounded number, and keeps the selected one', () => {
  const { network, leg, wifi, check } = setUp();
  check(wifi, { useCandidate: true });
  for (let port = 1; port <= 100; port++) check(network.endpoint('10.0.0.4', port));
  expect(leg.link.stats().sources).toHaveLength(16);
  expect(leg.link.stats().sources).toContain('10.0.0.2:5004');
});
