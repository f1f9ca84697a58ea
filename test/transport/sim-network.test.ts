import { expect, test } from 'vitest';
import { Address } from '../../src/transport/udp/address.ts';
import { CE, ECT0, NOT_ECT } from '../../src/wire/datagram.ts';
import { SimNetwork } from '../support/sim-network.ts';

/** Sends numbered packets of 1000 bytes on the wire, one every `gap` ms. */
function flow(settings, { count = 2000, gap = 10, tos = ECT0, seed = 1 } = {}) {
  const network = new SimNetwork({ seed });
  const [a, b] = [network.endpoint('10.0.0.1', 1), network.endpoint('10.0.0.2', 2)];
  network.path(a.address, b.address).set(settings);
  for (let i = 0; i < count; i++) {
    const bytes = Buffer.alloc(972);
    bytes.writeUInt16BE(i);
    a.send(bytes, b, tos);
    network.run(gap);
  }
  network.run(10_000);
  return b.received.map(({ bytes, time, sent, ecn, tos }) => ({
    n: bytes.readUInt16BE(),
    took: time - sent,
    ecn,
    tos,
  }));
}
const overtaken = (got) => got.filter(({ n }, i) => i > 0 && n < got[i - 1].n).length;

test('a seed repeats its run exactly, and another seed does not', () => {
  const rough = { loss: 0.1, jitter: 20, reorder: 0.1, duplicate: 0.1, mark: 0.1 };
  expect(flow(rough)).toEqual(flow(rough));
  expect(flow(rough, { seed: 2 })).not.toEqual(flow(rough));
});

test('jitter stays in its bounds and reorders nothing', () => {
  const got = flow({ delay: 50, jitter: 30 }, { gap: 1 });
  const times = got.map(({ took }) => took);
  expect(Math.min(...times)).toBeGreaterThanOrEqual(50);
  expect(Math.max(...times)).toBeCloseTo(80, 0);
  expect([got.length, overtaken(got)]).toEqual([2000, 0]);
});

test('each probability is met', () => {
  expect(flow({ loss: 0.2 }).length / 2000).toBeCloseTo(0.8, 1);
  expect(flow({ duplicate: 0.2 }).length / 2000).toBeCloseTo(1.2, 1);
  expect(flow({ mark: 0.2 }).filter(({ ecn }) => ecn === CE).length / 2000).toBeCloseTo(0.2, 1);
  expect(overtaken(flow({ reorder: 0.1, reorderDelay: 15 })) / 2000).toBeCloseTo(0.1, 1);
});

test('a bottleneck passes its rate, marks as its queue grows, and drops when that is full', () => {
  const got = flow({ rate: 400_000, queue: 100, markAbove: 50 });
  expect(got.length).toBe(1005);
  expect(Math.max(...got.map(({ took }) => took))).toBe(120);
  expect(got.findIndex(({ ecn }) => ecn === CE)).toBe(6);
});

test('ECN faults touch only the ECN bits, of only marked packets', () => {
  const one = (settings, tos) => flow(settings, { count: 1, tos }).map((packet) => packet.tos);
  expect(one({ bleach: true }, 0xb8 | ECT0)).toEqual([0xb8]);
  expect(one({ mark: 1 }, NOT_ECT)).toEqual([NOT_ECT]);
  expect(one({ ectBlackHole: true }, ECT0)).toEqual([]);
  expect(one({ ectBlackHole: true }, 0xb8)).toEqual([0xb8]);
});

test("an impairment has one direction, and can change in mid-run; a host's replies need no flush", () => {
  const network = new SimNetwork();
  const { sockets, outbox } = network.host('2001:db8::1');
  const socket = sockets.bind(7, ({ ecn }, source) => outbox.send(socket.id, source, Buffer.of(ecn), 0));
  const peer = network.endpoint('2001:db8::2', 9);
  peer.uplink.set({ delay: 30 });
  peer.downlink.set({ delay: 5, drop: ({ bytes }) => bytes[0] === CE });
  const start = network.now;
  network.every(100, (n) => peer.send(Buffer.of(0), { address: '2001:DB8:0::1', port: 7 }, n % 4));
  network.run(450);
  peer.downlink.clear();
  network.run(100);
  expect(peer.received.map(({ time }) => time - start)).toEqual([135, 235, 335, 530]);
  expect(sockets.bind(7, () => {})).toBeUndefined();
  outbox.send(socket.id, Address.parse('2001:db8::3', 9), Buffer.of(0), 0);
  network.run();
  expect(network.unreachable).toBe(1);
});

test('idle time costs no steps, and timers fire at their deadlines', () => {
  const network = new SimNetwork({ start: 0 });
  const fired = [];
  network.every(1e12, () => fired.push(network.now));
  network.run(2.5e12);
  expect([...fired, network.now]).toEqual([1e12, 2e12, 2.5e12]);
});
