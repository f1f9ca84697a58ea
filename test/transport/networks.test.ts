import { expect, test } from 'vitest';
import { resolveSettings } from '../../src/control/settings.ts';
import { iceCheck, webrtcLeg } from '../support/ice-client.ts';
import { rtp } from '../support/packets.ts';
import { startServer, udpClient, until } from '../support/server.ts';

test.each([
  [{ mediaAddress: '10.0.0.1, 2001:db8::1' }, ['10.0.0.1 10.0.0.1', '2001:db8::1 2001:db8::1']],
  [{ mediaAddress: '::', announce: '192.0.2.1,2001:db8::1' }, [':: 192.0.2.1', ':: 2001:db8::1']],
  [{ interface: ['wan=10.0.0.1/192.0.2.1'] }, ['127.0.0.1 127.0.0.1', '10.0.0.1 192.0.2.1 wan']],
])('%o gives these networks', (options, expected) => {
  const { networks } = resolveSettings(options);
  expect(networks.map(({ address, announce, name = '' }) => `${address} ${announce} ${name}`.trim())).toEqual(
    expected,
  );
});

test.each([
  [{ mediaAddress: '10.0.0.1,10.0.0.2', announce: '192.0.2.1' }, 'one address for each'],
  [{ mediaAddress: '10.0.0.1,10.0.0.2', announce: '192.0.2.1,192.0.2.1' }, 'two different'],
  [{ mediaAddress: '0.0.0.0', announce: '2001:db8::1' }, 'another address family'],
  [{ mediaAddress: '10.0.0.1,weir' }, '"weir"'],
  [{ interface: ['10.0.0.1'] }, 'NAME=ADDRESS'],
  [{ interface: ['lan=10.0.0.1/24'] }, 'takes no prefix length'],
  [{ interface: ['lan=fd00::1/64'] }, 'Write lan=fd00::1,'],
  [{ tcp: false, tcpPort: 443 }, 'ICE over TCP is off'],
  [{ interface: ['lan=0.0.0.0'] }, 'needs an announced address'],
  [{ interface: Array.from({ length: 16 }, (_, index) => `n=10.0.0.${index + 1}`) }, 'more than 16'],
])('%o is refused', (options, problem) => {
  expect(() => resolveSettings(options)).toThrow(problem);
});

/** A client that notes where each packet came from. */
async function client(address) {
  const { socket, port } = await udpClient({ address });
  const sources = [];
  socket.on('message', (packet, from) => packet[1] < 200 && sources.push(from.address));
  const send = (packet, to) => socket.send(packet, to.port, to.address);
  /** Repeats `act` until a packet comes, and resolves with its source. */
  const next = async (act) => {
    sources.length = 0;
    return until('a packet', () => sources[0] ?? void act());
  };
  return { remote: { address, port }, send, next };
}

let sequence = 0;
const media = (ssrc) =>
  rtp({ ssrc, sequence: ++sequence, timestamp: 160 * sequence, payload: Buffer.alloc(160) });

test.each([
  ['0.0.0.0', 'own'],
  ['::', 'own'],
  ['0.0.0.0', 'shared'],
])('on %s, a leg with its %s port is answered from the address that it sends to', async (wildcard, port) => {
  const weir = await startServer({ args: [`--media-address=${wildcard}`, '--announce=127.0.0.2'] });
  const room = await weir.createRoom();
  const [alice, bob] = [await client('127.0.0.1'), await client('127.0.0.1')];
  const [toAlice, toBob] = await Promise.all(
    [alice, bob].map(
      async ({ remote }) => (await weir.createLeg(room, { codecs: ['pcmu'], remote, port })).local,
    ),
  );
  expect(await bob.next(() => alice.send(media(1), toAlice))).toBe('127.0.0.2');
  expect(await alice.next(() => bob.send(media(2), { ...toBob, address: '127.0.0.3' }))).toBe('127.0.0.2');
  await expect.poll(() => bob.next(() => alice.send(media(1), toAlice))).toBe('127.0.0.3');
});

test('IPv4, IPv6 and a named interface serve one room, and ICE has a candidate for each media address', async () => {
  const weir = await startServer({
    args: ['--media-address=127.0.0.1,::1,127.0.0.4', '--interface=lan=127.0.0.5'],
  });
  const room = await weir.createRoom();
  const [four, six, lan] = [await client('127.0.0.1'), await client('::1'), await client('127.0.0.1')];
  const join = async ({ remote }, more) =>
    (await weir.createLeg(room, { codecs: ['pcmu'], remote, ...more })).local;
  const locals = [await join(four), await join(six), await join(lan, { interface: 'lan' })];
  expect(locals.map(({ address }) => address)).toEqual(['127.0.0.1', '::1', '127.0.0.5']);
  expect(await six.next(() => four.send(media(1), locals[0]))).toBe('::1');
  expect(await lan.next(() => six.send(media(2), locals[1]))).toBe('127.0.0.5');
  await expect(join(four, { interface: 'wan' })).rejects.toThrow('no interface "wan"; it has lan');
  await expect(join(six, { interface: 'lan' })).rejects.toThrow('another address family');

  const leg = await webrtcLeg(weir);
  const candidates = (sdp, protocol) =>
    [...sdp.matchAll(new RegExp(`1 ${protocol} \\d+ (\\S+)`, 'g'))].map(([, ip]) => ip);
  for (const protocol of ['udp', 'tcp'])
    expect(candidates(leg.sdp, protocol)).toEqual(['127.0.0.1', '::1', '127.0.0.4']);
  expect(candidates((await webrtcLeg(weir, { interface: 'lan' })).sdp, 'udp')).toEqual(['127.0.0.5']);
  // One client socket checks two candidates, and each answer must come from the one checked (RFC 8445 §7.2.5.2.1).
  const [browser, overSix] = [await client('127.0.0.1'), await client('::1')];
  for (const [from, address] of [
    [browser, '127.0.0.4'],
    [browser, '127.0.0.1'],
    [overSix, '::1'],
  ]) {
    await expect
      .poll(() => from.next(() => from.send(iceCheck(leg), { address, port: leg.local.port })))
      .toBe(address);
  }
});
