import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readlinkSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { describe, expect, onTestFinished, test } from 'vitest';
import { loadAddon } from '../../src/native/addon.ts';
import { Incoming, Outgoing, RECEIVE_SLOTS } from '../../src/transport/udp/descriptors.ts';
import { MAX_DATAGRAM } from '../../src/wire/datagram.ts';
import { requirePeer } from '../support/peers.ts';
import { reservePorts } from '../support/server.ts';

const built = (path: string) => JSON.stringify(new URL(`../../dist/${path}.js`, import.meta.url));

/** A script that has `network`, `meter`, `Address` and `bind(handler)`, from the built package. */
const script = (firstPort: number, body: string) => `(async () => {
  const { openNetwork } = await import(${built('transport/udp/network')});
  const { Address } = await import(${built('transport/udp/address')});
  const meter = new (await import(${built('base/meter')})).Meter();
  const network = openNetwork({ address: '127.0.0.1', meter, leads: true });
  if (!network.native) throw new Error(network.fallbackReason);
  let port = ${firstPort};
  const bind = (handler) => network.sockets.bind(port++, handler) ?? bind(handler);
  ${body}
})()`;

describe('the addon refuses', () => {
  const { addon } = loadAddon();
  const SIZE = RECEIVE_SLOTS * MAX_DATAGRAM;
  const sound = () => ({
    onReady() {},
    bytes: Buffer.alloc(SIZE),
    incoming: new Int32Array(RECEIVE_SLOTS * Incoming.WORDS),
    outgoing: new Int32Array(2 * Outgoing.WORDS),
    report: new Float64Array(12),
  });
  const open = (changes = {}) => {
    const udp = addon.udpOpen(...Object.values({ ...sound(), ...changes }), true, false);
    onTestFinished(() => addon.udpClose(udp));
    return udp;
  };

  test.each([
    [SIZE - 10, 11],
    [-1, 2],
    [0, -1],
    [2 ** 31 - 1, 2 ** 31 - 1],
  ])('a packet at %d of %d bytes, which is not all in its memory', (offset, length) => {
    const descriptors = new Int32Array(Outgoing.WORDS);
    descriptors[Outgoing.OFFSET] = offset;
    descriptors[Outgoing.LENGTH] = length;
    expect(() => addon.udpSend(open({ outgoing: descriptors }), 1)).toThrow('outside the memory');
    const withBody = new Int32Array(Outgoing.WORDS);
    withBody[Outgoing.LENGTH] = 100;
    withBody[Outgoing.BODY_OFFSET] = offset;
    withBody[Outgoing.BODY_LENGTH] = length;
    expect(() => addon.udpSend(open({ outgoing: withBody }), 1)).toThrow('outside the memory');
  });

  test('arrays that are too short, and counts that are too large', () => {
    const udp = open();
    const { bytes, incoming, report } = sound();
    const outgoing = new Int32Array(2000 * Outgoing.WORDS);
    expect(() => open({ bytes: bytes.subarray(1) })).toThrow('no room');
    expect(() => open({ incoming: incoming.subarray(1) })).toThrow('no room');
    expect(() => open({ report: report.subarray(1) })).toThrow('too short');
    expect(() => addon.udpSend(udp, 3)).toThrow('too long');
    expect(() => addon.udpSend(udp, -1)).toThrow('too long');
    expect(() => addon.udpSend(open({ outgoing }), 2000)).toThrow('too long');
    expect(() => addon.udpReceive(udp, RECEIVE_SLOTS)).toThrow('no such slot');
    expect(() => addon.udpBind(udp, new Int32Array(4))).toThrow('not an address');
  });

  test('wrong types, descriptors that are not its own, and use after closing', () => {
    const udp = open();
    expect(() => open({ onReady: {} })).toThrow('must be a function');
    expect(() => addon.udpReadClock({})).toThrow('Argument 1 must be a handle');
    expect(() => addon.udpBind(udp, new Uint8Array(20))).toThrow('Argument 2 must be a typed array');
    expect(() => addon.udpUnbind(udp, 1)).toThrow('No such socket');
    addon.udpClose(udp);
    expect(() => addon.udpArm(udp)).toThrow('closed');
  });
});

/** How many sockets, epoll sets and timers this process has open. */
function descriptors() {
  return readdirSync('/proc/self/fd', { withFileTypes: true }).filter(({ name }) => {
    try {
      return /socket|eventpoll|timerfd/.test(readlinkSync(`/proc/self/fd/${name}`));
    } catch {
      return false; // The listing's own descriptor.
    }
  }).length;
}

test.each([
  ['is terminated in a handler', 'for (;;);', 1],
  ['is terminated while idle', '', 1],
  ['exits in a handler', 'process.exit(7)', 7],
  ['throws in a handler', "throw new Error('fault')", 1],
  ['closes the network in a handler', 'network.close()', 0],
])('no descriptor outlives a worker that %s', async (name, action, code) => {
  const { first } = await reservePorts();
  const before = descriptors();
  const worker = new Worker(
    script(
      first,
      `
      for (let i = 0; i < 10; i++) bind(() => {});
      const socket = bind(() => { require('node:worker_threads').parentPort.postMessage(0); ${action} });
      network.run(() => network.outbox.send(socket.id, Address.parse('127.0.0.1', socket.port), Buffer.of(1), 0));
    `,
    ),
    { eval: true },
  );
  const errors = [];
  worker.on('error', (error) => errors.push(error.message));
  const exited = new Promise((resolve) => worker.on('exit', resolve));
  if (name.includes('terminated')) {
    await once(worker, 'message');
    expect(descriptors()).toBeGreaterThan(before + 10);
    worker.terminate();
  }
  expect(await exited).toBe(code);
  expect(errors).toEqual(name.includes('throws') ? ['fault'] : []);
  expect(descriptors()).toBe(before);
});

/** What a script prints, as JSON, in a network namespace whose MTU is 1280. */
function overNarrowLoopback(source: string) {
  const shell = [
    'sh',
    '-c',
    `${requirePeer('ip')} link set lo up mtu 1280 && exec "$0" --eval "$1"`,
    process.execPath,
    source,
  ];
  return JSON.parse(
    `${execFileSync(requirePeer('unshare'), ['--net', '--map-root-user', ...shell], { timeout: 30_000 })}`,
  );
}

test('a run of packets over the path MTU is sent one by one, and smaller ones still as a run', () => {
  const source = script(
    5004,
    `
    const lengths = [];
    const socket = bind(({ start, end, ecn }) => {
      if (lengths.push([end - start, ecn]) < 4) return;
      const [{ value }] = meter.read().find(({ family }) => family.name === 'weir_segmented_packets_total').series;
      console.log(JSON.stringify({ lengths, segmented: value }));
      network.close();
    });
    const to = Address.parse('127.0.0.1', socket.port);
    for (const length of [1400, 500]) {
      network.run(() => [1, 2].map(() => network.outbox.send(socket.id, to, Buffer.alloc(length), 1)));
    }
  `,
  );
  const lengths = [1400, 1400, 500, 500].map((length) => [length, 1]);
  expect(overNarrowLoopback(source)).toEqual({ lengths, segmented: 2 });
});
