import { execFile } from 'node:child_process';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { Meter } from '../../src/base/meter.ts';
import { Address } from '../../src/transport/udp/address.ts';
import { openNetwork } from '../../src/transport/udp/network.ts';
import { writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { cnameChunk } from '../../src/wire/rtcp/sdes.ts';
import { scratchFolder } from '../deploy/support.ts';
import { rtp } from '../support/packets.ts';
import { requirePeer } from '../support/peers.ts';
import { reservePorts, startServer, udpClient, until } from '../support/server.ts';

const token = 'control-token';
const FIELDS = {
  time: 'frame.time_epoch',
  from: '_ws.col.Source',
  to: '_ws.col.Destination',
  fromPort: 'udp.srcport',
  toPort: 'udp.dstport',
  ecn4: 'ip.dsfield.ecn',
  ecn6: 'ipv6.tclass.ecn',
  checksum: 'udp.checksum.status',
  ssrc: 'rtp.ssrc',
  payload: 'rtp.payload',
  sdes: 'rtcp.sdes.text',
  rtcp: 'rtcp.pt',
  severity: '_ws.expert.severity',
};
const WARNING = 0x60_0000;

/** Resolves once the capture is running. */
const capture = (server, room, leg, query = '', signal?) =>
  fetch(`${server.url}/v1/rooms/${room}/legs/${leg}/capture${query}`, {
    headers: { authorization: `Bearer ${token}` },
    signal,
  });

/** Has tshark find RTP and RTCP by itself, as the manual says. It exits with an error at a torn file. */
async function read(response) {
  expect(response.headers.get('content-type')).toBe('application/vnd.tcpdump.pcap');
  const folder = scratchFolder();
  const bytes = Buffer.from(await response.arrayBuffer());
  await writeFile(join(folder, 'leg.pcap'), bytes);
  const { stdout } = await promisify(execFile)(
    requirePeer('tshark'),
    [
      ...'-n -r leg.pcap --enable-heuristic rtp_udp -o udp.try_heuristic_first:true -T fields'.split(' '),
      ...'-o ip.check_checksum:true -o udp.check_checksum:true'.split(' '),
      ...Object.values(FIELDS).flatMap((field) => ['-e', field]),
    ],
    { cwd: folder, env: { ...process.env, WIRESHARK_CONFIG_DIR: folder } },
  );
  const frames = stdout
    .split('\n')
    .filter(Boolean)
    .map((line) => Object.fromEntries(line.split('\t').map((text, at) => [Object.keys(FIELDS)[at], text])));
  expect(frames.filter((frame) => frame.checksum !== '1' || frame.severity >= WARNING)).toEqual([]);
  return Object.assign(frames, { size: bytes.length });
}

const offer = (address, port, profile, ...attributes) =>
  [
    ...['v=0', 'o=- 1 1 IN IP4 127.0.0.1', 's=-', `c=IN IP${address === '::1' ? 6 : 4} ${address}`, 't=0 0'],
    `m=audio ${port} ${profile} 0`,
    ...['rtcp-mux', ...attributes].map((text) => `a=${text}`),
    '',
  ].join('\r\n');
const audio = (ssrc, sequence) => rtp({ ssrc, sequence, payload: Buffer.alloc(161, ssrc) });
const report = (ssrc, name) =>
  writeRtcp([
    { type: 'rr', ssrc, blocks: [] },
    { type: 'sdes', chunks: [cnameChunk(ssrc, name)] },
  ]);

function repeat(action) {
  let count = 0;
  const timer = setInterval(() => action(count++), 10);
  onTestFinished(() => clearInterval(timer));
}

test.each([
  ['127.0.0.1', '127.0.0.2', 'ecn4'],
  ['::1', '::1', 'ecn6'],
])('a capture on %s has true addresses, times and ECN bits, both ways', async (weir, address, ecn) => {
  const server = await startServer({ token, args: [`--media-address=${weir}`] });
  const room = await server.createRoom();
  const { first } = await reservePorts();
  const network = openNetwork({ address, meter: new Meter() });
  onTestFinished(() => network.close());
  const join = async (id, ssrc, port) => {
    const socket = network.sockets.bind(port, () => {});
    const sdp = offer(address, port, 'RTP/AVPF', 'ecn-capable-rtp: leap mode=setread', 'rtcp-fb:* nack ecn');
    const { local } = await server.createLeg(room, { id, sdp });
    const send = (bytes, tos) =>
      network.run(() => network.outbox.send(socket.id, Address.parse(weir, local.port), bytes, tos));
    return { id, ssrc, send, port: local.port };
  };
  const [alice, bob] = [await join('alice', 1, first), await join('bob', 2, first + 2)];

  const began = Date.now();
  const response = await capture(server, room, 'alice', '?seconds=60');
  for (let sequence = 0; sequence < 20; sequence++) {
    alice.send(audio(1, sequence), 3);
    bob.send(audio(2, sequence), 2);
  }
  alice.send(report(1, 'alice'), 0);
  await expect.poll(() => server.metric('weir_packets_total', { direction: 'out', kind: 'audio' })).toBe(40);
  await expect.poll(() => server.metric('weir_packets_total', { direction: 'in', kind: 'rtcp' })).toBe(1);
  await server.delete(`/v1/rooms/${room}/legs/alice`);
  const ended = Date.now();
  const frames = await read(response);

  const inwards = { from: address, fromPort: `${first}`, to: weir, toPort: `${alice.port}` };
  const outwards = { from: weir, fromPort: `${alice.port}`, to: address, toPort: `${first}` };
  const twenty = (fields) => Array(20).fill(fields);
  expect(frames.filter(({ ssrc }) => Number(ssrc) === 1)).toMatchObject(twenty({ ...inwards, [ecn]: '3' }));
  expect(frames.filter(({ ssrc }) => Number(ssrc) === 2)).toMatchObject(twenty({ ...outwards, [ecn]: '2' }));
  expect(frames.find(({ sdes }) => sdes === 'alice')).toMatchObject(inwards);
  expect(frames.at(-1)).toMatchObject({ ...outwards, rtcp: expect.stringContaining('203') });
  expect(frames.filter(({ time }) => time * 1000 < began - 100 || time * 1000 > ended + 100)).toEqual([]);
});

test('an SDES leg is captured in the clear, without what fails authentication', async () => {
  const server = await startServer({ token });
  const far = await startServer();
  // A second Weir is the secure leg's endpoint, with a plain client behind it.
  const [room, farRoom] = [await server.createRoom(), await far.createRoom()];
  const crypto = `crypto:1 AES_CM_128_HMAC_SHA1_80 inline:${Buffer.alloc(30, 7).toString('base64')}`;
  const stranger = await udpClient();
  const sdp = offer('127.0.0.1', stranger.port, 'RTP/SAVP', crypto);
  const first = await server.createLeg(room, { id: 'sdes', sdp });
  const answer = await far.createLeg(farRoom, { sdp: first.sdp });
  const moved = await server.patch(`/v1/rooms/${room}/legs/sdes`, { sdp: answer.sdp });
  // An offer from another address is answered with another key.
  await far.patch(`/v1/rooms/${farRoom}/legs/${answer.id}`, { sdp: moved.sdp });
  const [near, remote] = [await server.join(room), await far.join(farRoom)];

  const response = await capture(server, room, 'sdes', '?seconds=60');
  // The far side may have sent RTCP before its key was known here.
  const refused = async () => (await server.stats(room, 'sdes')).drops['srtp-unauthenticated'] ?? 0;
  const before = await refused();
  stranger.send(audio(3, 0), first.local.port);
  await expect.poll(refused).toBe(before + 1);
  repeat((sequence) => {
    near.send(audio(1, sequence));
    remote.send(audio(2, sequence));
    if (sequence % 20 > 0) return;
    near.rtcp.send(report(1, 'near'), near.leg.local.rtcpPort);
    remote.rtcp.send(report(2, 'remote'), remote.leg.local.rtcpPort);
  });
  const heard = (client, name) => client.rtcp.received.some((bytes) => bytes.includes(name));
  await until('RTCP to cross both ways', () => heard(near, 'remote') && heard(remote, 'near'));
  await server.delete(`/v1/rooms/${room}`);
  const frames = await read(response);

  const media = frames.filter(({ ssrc }) => ssrc).map(({ fromPort, payload }) => `${fromPort} ${payload}`);
  expect(new Set(media)).toEqual(
    new Set([`${first.local.port} ${'01'.repeat(161)}`, `${answer.local.port} ${'02'.repeat(161)}`]),
  );
  const portOf = (name) => Number(frames.find(({ sdes }) => sdes.includes(name)).fromPort);
  expect([portOf('near'), portOf('remote')]).toEqual([first.local.port, answer.local.port]);
});

test('each limit ends a capture with a whole file, and so does a shutdown', async () => {
  const server = await startServer({ token });
  const room = await server.createRoom();
  const alice = await server.join(room, { id: 'alice' });
  const silent = await server.join(await server.createRoom({ id: 'silent' }));
  repeat((sequence) => alice.send(audio(1, sequence)));

  expect(await read(await capture(server, room, 'alice', '?seconds=300&packets=7'))).toHaveLength(7);
  const { size } = await read(await capture(server, room, 'alice', '?seconds=300&bytes=2000'));
  expect(size).toBeLessThanOrEqual(2000);
  expect(size).toBeGreaterThan(2000 - 217);
  const quiet = await read(await capture(server, 'silent', silent.leg.id, '?seconds=1'));
  expect(quiet.filter(({ ssrc }) => ssrc)).toEqual([]);

  await capture(server, room, 'alice', '?seconds=300');
  expect(await server.stop()).toMatchObject({ code: 0 });
});

test('captures are few, need the control token, and end with their client', async () => {
  const server = await startServer({ token });
  const room = await server.createRoom();
  for (const id of 'abcde') await server.join(room, { id });
  const status = async (leg, query) => (await capture(server, room, leg, query)).status;

  const pass = await server.post(`/v1/rooms/${room}/tokens`, { allow: ['publish', 'watch'] });
  for (const headers of [{}, { authorization: `Bearer ${pass.token}` }])
    expect((await fetch(`${server.url}/v1/rooms/${room}/legs/a/capture`, { headers })).status).toBe(401);
  for (const query of ['?seconds=301', '?packets=0', '?bytes=67108865', '?second=1'])
    expect(await status('a', query)).toBe(400);
  expect(await status('nobody')).toBe(404);

  const client = new AbortController();
  const held = await Promise.all(
    [...'abcd'].map((leg) => capture(server, room, leg, '?seconds=300', client.signal)),
  );
  expect([await status('a'), await status('e')]).toEqual([409, 503]);
  expect(held.map((response) => response.status)).toEqual([200, 200, 200, 200]);
  client.abort();
  await expect.poll(() => status('a', '?seconds=1')).toBe(200);
});
