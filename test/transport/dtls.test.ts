import { expect, test } from 'vitest';
import { createIdentity } from '../../src/transport/dtls/identity.ts';
import { hex, rtp } from '../support/packets.ts';
import { seededRandom } from '../support/random.ts';
import { SimNetwork } from '../support/sim-network.ts';
import { openLink, simTransport } from '../support/sim-transport.ts';

const [ALICE, BOB, OTHER] = [createIdentity(), createIdentity(), createIdentity()];
const MEDIA = rtp({ payload: Buffer.from('a secret') });
const dtls = (identity, role, peer) => ({
  identity,
  role,
  fingerprints: [{ hash: 'sha-256', value: peer.fingerprint }],
});

function setUp({ client = dtls(ALICE, 'client', BOB), server = dtls(BOB, 'server', ALICE) } = {}) {
  const network = new SimNetwork();
  const open = (address, peer, description) =>
    openLink(simTransport(network, { address }), {
      port: 'shared',
      remote: { address: peer, port: 20000 },
      dtls: description,
    });
  return {
    network,
    server: open('10.0.0.2', '10.0.0.1', server),
    client: open('10.0.0.1', '10.0.0.2', client),
  };
}

test('nothing is sent before the handshake, and both roles exchange media after it', () => {
  const { network, client, server } = setUp();
  expect([client.send(MEDIA), client.channel.secure, client.link.stats().state]).toEqual([
    false,
    true,
    'connecting',
  ]);
  network.run(60_000);
  for (const leg of [client, server]) leg.send(MEDIA);
  network.run();
  for (const leg of [client, server]) {
    expect(leg).toMatchObject({ rtp: [MEDIA], readies: 1, failures: [] });
    expect(leg.link.stats()).toMatchObject({ state: 'connected', srtpSuite: 'AEAD_AES_128_GCM' });
  }
});

test.each([
  ['client', { client: dtls(ALICE, 'client', OTHER) }],
  ['server', { server: dtls(BOB, 'server', OTHER) }],
])('a wrong fingerprint gives neither side keys, when the %s finds it', (finder, descriptions) => {
  const ends = setUp(descriptions);
  ends.network.run();
  expect(ends[finder].failures).toEqual([expect.stringContaining('signalled fingerprint')]);
  expect(ends[finder].drops()['dtls-wrong-fingerprint']).toBe(1);
  for (const leg of [ends.client, ends.server]) expect([leg.readies, leg.failures.length]).toEqual([0, 1]);
});

test('a weak fingerprint is refused alone, and cannot stand in for a strong one', () => {
  const server = dtls(BOB, 'server', ALICE);
  expect(() => setUp({ server: { ...server, fingerprints: [{ hash: 'md5', value: '00' }] } })).toThrow(
    /sha-256/,
  );
  server.fingerprints.push({ hash: 'sha-512', value: Array(64).fill('00').join(':') });
  const ends = setUp({ server });
  ends.network.run();
  expect(ends.server.drops()['dtls-wrong-fingerprint']).toBe(1);
});

test('without rtcp-mux, RTCP has a handshake of its own, and both are redone for a new address', () => {
  const network = new SimNetwork();
  const open = (address, description) =>
    openLink(simTransport(network, { address }), { rtcpMux: false, dtls: description });
  const weir = open('10.0.0.1', dtls(BOB, 'server', ALICE));
  const report = hex('80c90001 00000001');
  for (const address of ['10.0.0.2', '10.0.0.3']) {
    const phone = open(address, dtls(ALICE, 'client', BOB));
    weir.update({ remote: phone.at });
    phone.update({ remote: weir.at });
    network.run(100);
    // A hold and a refresh keep the associations.
    weir.update();
    weir.update({ remote: phone.at });
    weir.send(MEDIA);
    for (const leg of [weir, phone]) leg.channel.sendRtcp(report, 0);
    network.run(100);
    expect(phone).toMatchObject({ rtp: [MEDIA], rtcp: [report], failures: [] });
  }
  expect(weir).toMatchObject({ rtcp: [report, report], failures: [] });
});

test("under `nat`, neither a stranger's handshake nor a hang-up ends the leg before its phone can connect", () => {
  const network = new SimNetwork();
  const open = (address, fields) => openLink(simTransport(network, { address }), fields);
  const remote = { address: '192.168.0.2', port: 4000 };
  const weir = open('10.0.0.1', { latch: 'nat', remote, dtls: dtls(BOB, 'server', ALICE) });
  const call = (address, identity) => {
    const phone = open(address, { remote: weir.at, dtls: dtls(identity, 'client', BOB) });
    network.run(100);
    weir.send(MEDIA);
    network.run(100);
    phone.set.close();
    network.run(100);
    return phone.rtp;
  };
  expect([call('10.0.0.66', OTHER), call('10.0.0.2', ALICE), call('10.0.0.3', ALICE)]).toEqual([
    [],
    [MEDIA],
    [MEDIA],
  ]);
  expect([weir.failures, weir.drops()['dtls-wrong-fingerprint']]).toEqual([[], 1]);
  network.run(30_000);
  expect(weir.failures).toEqual([expect.stringContaining('did not finish')]);
});

test('an unusable identity is refused before anything is opened', () => {
  const identity = { ...BOB, privateKey: OTHER.privateKey };
  expect(() => setUp({ server: dtls(identity, 'server', ALICE) })).toThrow(/certificate or key/);
});

test('an abandoned handshake is reported', () => {
  const { network, client, server } = setUp();
  network.path('10.0.0.2', '10.0.0.1').set({ loss: 1 });
  network.run(30_000);
  for (const leg of [client, server])
    expect(leg.failures).toEqual([expect.stringContaining('did not finish')]);
});

test('closing a transport tells the peer, which ends if it has no signalled address to wait for', () => {
  const network = new SimNetwork();
  const open = (address, fields) => openLink(simTransport(network, { address }), fields);
  const server = open('10.0.0.2', { latch: 'nat', dtls: dtls(BOB, 'server', ALICE) });
  const client = open('10.0.0.1', { remote: server.at, dtls: dtls(ALICE, 'client', BOB) });
  network.run();
  client.set.close();
  network.run();
  expect([client.failures, server.failures]).toEqual([[], ['The peer closed its DTLS association']]);
  expect([server.link.stats().state, server.send(MEDIA)]).toEqual(['failed', false]);
});

test('renegotiation keeps the association, unless the certificate changes', () => {
  const { network, client, server } = setUp();
  network.run();
  server.update({ dtls: { identity: BOB, fingerprints: [] } });
  server.update();
  expect(server.channel.ready).toBe(true);
  server.update({ dtls: dtls(BOB, 'server', OTHER) });
  expect(server.channel.ready).toBe(false);
  client.update({ dtls: undefined });
  client.update({ dtls: dtls(OTHER, 'client', BOB) });
  network.run();
  client.send(MEDIA);
  network.run();
  expect(server).toMatchObject({ rtp: [MEDIA], readies: 2, failures: [] });
});

test('a channel that is renamed keeps its keys and its used indices', () => {
  const { network, client, server } = setUp();
  network.run();
  client.send(MEDIA);
  client.update({ channels: [{ id: 'renamed' }] });
  expect([client.send(MEDIA), client.send(rtp({ sequence: 1 }))]).toEqual([false, true]);
  network.run();
  expect(server.rtp).toHaveLength(2);
});

test("forged records from the peer's address do not end an established association", () => {
  const { network, client, server } = setUp();
  network.run();
  const random = seededRandom(1);
  const byte = () => Math.floor(random() * 256);
  // Stands in for an attacker who can forge the source: what the client sends is replaced on the way.
  let forged: Buffer | undefined;
  const replace = (packet) => {
    packet.bytes = forged ?? packet.bytes;
  };
  network.path('10.0.0.1', '10.0.0.2').set({ drop: replace });
  for (let i = 0; i < 2000; i++) {
    const length = i % 50;
    const header = [
      20 + (i % 4),
      0xfe,
      0xfd,
      0,
      byte() % 3,
      0,
      0,
      0,
      0,
      byte(),
      byte(),
      0,
      length + (i % 7 ? 0 : 3),
    ];
    forged = Buffer.from([...header, ...Array.from({ length }, byte)]);
    client.send(MEDIA, { identical: true });
    network.run();
  }
  forged = undefined;
  client.send(MEDIA, { identical: true });
  network.run();
  expect(server).toMatchObject({ rtp: [MEDIA], failures: [] });
});
