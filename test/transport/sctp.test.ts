import { describe, expect, test } from 'vitest';
import { Drops } from '../../src/base/drops.ts';
import { Meter } from '../../src/base/meter.ts';
import { Association } from '../../src/transport/sctp/association.ts';
import { CHUNK, chunk, typeOf, words } from '../../src/transport/sctp/chunks.ts';
import { checksum, MTU, readPacket, writePacket, writeTlvs } from '../../src/transport/sctp/packet.ts';
import { seededRandom } from '../support/random.ts';
import { SimNetwork } from '../support/sim-network.ts';
import { dissect } from '../support/tshark.ts';

const MB = 1024 * 1024;
const RELIABLE = { unordered: false };
const ROUGH = { delay: 25, loss: 0.08, reorder: 0.1, duplicate: 0.03, jitter: 5 };
const upTo = (count) => [...Array(count).keys()];

/** Two associations, with their first TSNs just short of wrapping. */
function connect({ seed = 1, path = { delay: 25 } } = {}) {
  const network = new SimNetwork({ seed });
  const endpoints = [network.endpoint('10.0.0.1', 1), network.endpoint('10.0.0.2', 1)];
  const ends = endpoints.map((endpoint, index) => {
    endpoint.uplink.set(path);
    const meter = new Meter();
    const end = { messages: [], resets: [], sent: [], uplink: endpoint.uplink, drops: new Drops(meter) };
    const user = {
      ...{ timeline: network.timeline, meter, drops: end.drops },
      random: () => 1 - (1 + 50 * network.random()) / 2 ** 32,
      sendPacket(packet) {
        end.sent.push(packet);
        endpoint.send(packet, endpoints[1 - index]);
      },
      onMessage: (message) => end.messages.push(message),
      onReset: (stream) => end.resets.push({ stream, after: end.messages.length }),
      onDrain() {},
      onEnd: (cause) => Object.assign(end, { cause }),
    };
    end.association = new Association(user, { local: 5000, remote: 5000 });
    endpoint.onPacket = ({ bytes }) => end.association.receive(bytes);
    end.send = (stream, number, size, delivery = RELIABLE) =>
      end.association.send({ stream, ppid: 53, payload: numbered(number, size) }, delivery);
    end.numbers = (stream) =>
      end.messages
        .filter((message) => message.stream === stream)
        .map(({ payload }) =>
          payload.equals(numbered(payload.readUInt16BE(0), payload.length))
            ? payload.readUInt16BE(0)
            : 'corrupt',
        );
    /** Sends chunks of the test's own, under the association's tag. */
    end.forge = (...chunks) =>
      endpoint.send(writePacket({ ...readPacket(end.sent.at(-1)), chunks }), endpoints[1 - index]);
    end.chunks = (type) =>
      end.sent.flatMap((bytes) => readPacket(bytes).chunks).filter((each) => typeOf(each) === type);
    return end;
  });
  return { network, a: ends[0], b: ends[1] };
}

/** Its period is prime, so that a fragment out of place shows. */
function numbered(number, size) {
  return Buffer.alloc(size, Buffer.from([number >> 8, number, size, size >> 8, 1, 2, 3]));
}

const sizeOf = (number) => [4, 300, 1132, 1133, 9000][number % 5];
const ascending = (numbers) => numbers.toSorted((x, y) => x - y);

describe.each(upTo(6))('under loss, reordering and duplication, seed %i', (seed) => {
  test('every kind of delivery keeps its promise, both ways at once', () => {
    const { network, a, b } = connect({ seed, path: ROUGH });
    const kinds = [
      RELIABLE,
      { unordered: true },
      { unordered: false, maxRetransmits: 0 },
      { unordered: true, maxRetransmits: 0 },
      { unordered: false, lifetime: 100 },
    ];
    network.run(20_000);
    for (const number of upTo(60)) {
      for (const end of [a, b])
        for (const [stream, kind] of kinds.entries()) end.send(stream, number, sizeOf(number), kind);
      network.run(300);
    }
    network.run(60_000);
    for (const end of [a, b]) end.uplink.clear();
    for (const stream of kinds.keys()) for (const end of [a, b]) end.send(stream, 60, 5000, kinds[stream]);
    network.run(20_000);

    for (const end of [a, b]) {
      const [ordered, unordered, ...partial] = upTo(kinds.length).map(end.numbers);
      expect([ordered, ascending(unordered)]).toEqual([upTo(61), upTo(61)]);
      for (const numbers of [partial[0], ascending(partial[1]), partial[2]]) {
        expect(numbers).toEqual(upTo(61).filter((number) => numbers.includes(number)));
        expect(numbers.length).toBeGreaterThan(5);
        expect(numbers.length).toBeLessThan(61);
        expect(numbers.at(-1)).toBe(60);
      }
      expect([end.association.counts.receiveBuffer, end.association.queue.cost]).toEqual([0, 0]);
    }
    expect(network.timeline.next).toBe(Number.POSITIVE_INFINITY);
  });

  test('a reset comes after the messages before it, and before those after it', () => {
    const { network, a, b } = connect({ seed, path: { ...ROUGH, loss: 0.15 } });
    for (const number of upTo(20)) {
      a.send(1, number, sizeOf(number));
      if (number % 5 === 4) a.association.reset(1, false);
    }
    network.run(120_000);
    expect([b.numbers(1), b.resets.map(({ after }) => after)]).toEqual([upTo(20), [5, 10, 15, 20]]);
  });
});

test('sequence numbers wrap within a stream', () => {
  const { network, a, b } = connect();
  for (const batch of upTo(14)) {
    for (const number of upTo(5000)) a.send(0, batch + number, 2);
    network.run(2000);
  }
  expect(b.messages.length).toBe(70_000);
});

test('Reno fills a bottleneck, and repairs its losses without timeouts', () => {
  const { network, a, b } = connect({ path: { delay: 50, rate: 2e6, queue: 100 } });
  for (const number of upTo(120)) a.send(0, number, 64_000);
  network.run(5000);
  const before = b.messages.length;
  const windows = [];
  network.every(50, () => windows.push(a.association.window));
  network.run(20_000);
  expect(((b.messages.length - before) * 64_000 * 8) / 20).toBeGreaterThan(0.9 * 2e6);
  expect(a.association.counts.retransmissions).toBeGreaterThan(0);
  expect(Math.min(...windows)).toBeGreaterThan(15 * MTU);
});

test('a window that is set decides the rate, and does not restart slow start', () => {
  const { network, a } = connect({ path: { delay: 50 } });
  for (const number of upTo(40)) a.send(0, number, 64_000);
  network.run(600);
  network.every(100, () => a.association.setWindow(10 * MTU));
  network.run(1000);
  const before = a.association.ackedBytes;
  network.run(5000);
  expect((a.association.ackedBytes - before) / 50 / MTU).toSatisfy(
    (packets) => packets > 9 && packets < 12.5,
  );
  expect([a.association.backlogged, Math.round(a.association.roundTrip / 10)]).toEqual([true, 10]);
});

test('a closed window stops the sender without ending the association, and reopens at once', () => {
  const { network, a, b } = connect();
  network.run(1000);
  b.association.hold(2 * MB);
  for (const number of upTo(50)) a.send(0, number, 1000);
  network.run(300_000);
  expect([b.messages.length, a.cause]).toEqual([0, undefined]);
  b.association.hold(-2 * MB);
  network.run(1000);
  expect(b.numbers(0)).toEqual(upTo(50));
});

test('a peer that stops answering is given up, leaving no timer', () => {
  const { network, a, b } = connect();
  network.run(1000);
  b.association.close();
  a.send(0, 0, 10);
  network.run(120_000);
  expect([a.cause, network.timeline.next]).toEqual(['the peer stopped answering', Number.POSITIVE_INFINITY]);
});

test('a forged cookie, a wrong tag and a wrong checksum are counted, and change nothing', () => {
  const { network, a, b } = connect();
  network.run(1000);
  const cookie = Buffer.from(a.chunks(CHUNK.cookieEcho)[0].value);
  cookie[40] ^= 1;
  a.forge(chunk(CHUNK.cookieEcho, cookie), chunk(CHUNK.abort));
  const header = readPacket(a.sent.at(-1));
  b.association.receive(writePacket({ ...header, verificationTag: 7, chunks: [chunk(CHUNK.abort)] }));
  b.association.receive(writePacket({ ...header, chunks: [chunk(CHUNK.abort)] }).fill(0, 8, 12));
  a.send(0, 1, 10);
  network.run(1000);
  expect([b.drops.toJSON(), b.numbers(0)]).toEqual([{ 'sctp-unexpected': 2, 'malformed-sctp': 1 }, [1]]);
});

test('a reset that outruns its data waits for it', () => {
  const { network, a, b } = connect();
  network.run(1000);
  const firstTsn = a.chunks(CHUNK.init)[0].value.readUInt32BE(12);
  const request = { tag: 13, value: Buffer.concat([words([firstTsn, 0, firstTsn]), Buffer.of(0, 3)]) };
  for (const sends of [true, false, false]) {
    a.forge(chunk(CHUNK.reconfig, writeTlvs([request])));
    if (sends) a.send(3, 0, 10);
    network.run(1000);
  }
  expect(b.chunks(CHUNK.reconfig).map(({ value }) => value.readUInt32BE(8))).toEqual([6, 1, 1]);
  expect(b.resets).toEqual([{ stream: 3, after: 1 }]);
});

test('tshark reads a whole life: handshake, loss, skipping, reset, heartbeat, error, shutdown and abort', async () => {
  const { network, a, b } = connect({ path: ROUGH });
  network.run(20_000);
  for (const number of upTo(40)) a.send(2, number, sizeOf(number), { unordered: false, maxRetransmits: 0 });
  a.association.reset(2, false);
  network.run(60_000);
  for (const end of [a, b]) end.uplink.clear();
  a.forge(
    chunk(CHUNK.heartbeat, writeTlvs([{ tag: 1, value: Buffer.from('beat') }])),
    chunk(0xf0, Buffer.of(1)),
  );
  b.send(0, 7, 3000);
  const acked = b.chunks(CHUNK.init)[0].value.readUInt32BE(12) - 1;
  a.forge(chunk(CHUNK.shutdown, words([acked])));
  network.run(200);
  a.forge(chunk(CHUNK.shutdownComplete));
  network.run();
  a.association.abort('enough');
  expect([a.numbers(0), b.cause]).toEqual([[7], 'the peer shut the association down']);

  const names = [
    'checksum.status',
    'chunk_type',
    'forward_tsn_sid',
    'sack_gap_block_start',
    'parameter_reconfig_sid',
    'parameter_reconfig_response_result',
    'parameter_heartbeat_information',
    'supported_chunk_type',
    'cause_code',
  ];
  const packets = [...a.sent, ...b.sent];
  const { frames, problems } = await dissect(packets, {
    as: 'sctp',
    fields: names.map((name) => `sctp.${name}`),
    args: ['-o', 'sctp.checksum:CRC-32C', '-o', 'sctp.tsn_analysis:FALSE', '-o', 'sctp.ulp_dissection:FALSE'],
  });
  const seen = (name) => [...new Set(frames.flatMap((frame) => frame[`sctp.${name}`]))];
  expect(problems).toEqual([]);
  expect(ascending(seen('chunk_type').map(Number))).toEqual([0, 1, 2, 3, 5, 6, 8, 9, 10, 11, 130, 192, 240]);
  expect(seen('sack_gap_block_start')).toContain('2');
  expect(Object.fromEntries(names.map((name) => [name, seen(name)]))).toMatchObject({
    'checksum.status': ['1'],
    forward_tsn_sid: ['2'],
    parameter_reconfig_sid: ['2'],
    parameter_reconfig_response_result: ['1'],
    parameter_heartbeat_information: ['62656174'],
    supported_chunk_type: ['130', '192'],
    cause_code: ['0x000c', '0x0006'],
  });
  expect(Math.max(...packets.map(({ length }) => length))).toBe(MTU);
}, 60_000);

describe('fuzzing', () => {
  /** Changes a few bytes, mostly in headers, and repairs the checksum so that the damage gets past it. */
  function damage(packet, random) {
    const below = (limit) => Math.floor(random() * limit);
    const copy = Buffer.from(packet.subarray(0, random() < 0.1 ? 12 + below(packet.length) : undefined));
    for (let edits = 1 + below(3); edits > 0; edits--) {
      const at = 12 + below(Math.min(copy.length - 12, random() < 0.8 ? 20 : 80));
      copy[at] = random() < 0.5 ? below(256) : copy[at] + below(5) - 2;
    }
    copy.writeUInt32LE(checksum(copy), 8);
    return copy;
  }

  test('damaged packets never throw, spin or outgrow the window, during the handshake or after it', () => {
    let [delivered, malformed] = [0, 0];
    for (const seed of upTo(30)) {
      const { network, a, b } = connect({ seed, path: { delay: 5, loss: 0.05 } });
      const random = seededRandom(seed);
      for (const step of upTo(60)) {
        for (const [from, to] of [
          [a, b],
          [b, a],
        ]) {
          from.send(step % 3, step, sizeOf(step), {
            unordered: step % 2 === 0,
            maxRetransmits: [0, undefined][step % 4],
          });
          if (step % 20 === 19) from.association.reset(step % 3, step > 30);
          for (const packet of [...from.sent.slice(-3), from.sent[step % from.sent.length]]) {
            to.association.receive(damage(packet, random));
          }
          expect(to.association.counts.receiveBuffer).toSatisfy((used) => used >= 0 && used < MB);
        }
        network.run(20);
      }
      network.run(20_000);
      delivered += b.messages.length;
      malformed += b.drops.toJSON()['malformed-sctp'];
    }
    expect(Math.min(delivered, malformed)).toBeGreaterThan(200);
  }, 60_000);

  test.each([
    ['fragments that never end', (tsn) => [tsn, 0, 0]],
    ['first fragments only', (tsn) => [tsn, 0, 2]],
    ['messages behind one that never comes', (tsn, count) => [tsn, count + 1, 3]],
    [
      'TSNs with gaps between them, filled later',
      (tsn, count) => [tsn + 1 + 2 * (count % 2000) + Math.floor(count / 2000) - count, 0, 2],
    ],
  ])('%s hold a bounded amount of memory', (_, fieldsOf) => {
    const { network, a, b } = connect();
    network.run(1000);
    const header = readPacket(a.sent.at(-1));
    const firstTsn = a.chunks(CHUNK.init)[0].value.readUInt32BE(12);
    for (const count of upTo(4000)) {
      const [tsn, ssn, flags] = fieldsOf(firstTsn + count, count);
      const data = chunk(CHUNK.data, Buffer.concat([words([tsn, ssn, 53]), Buffer.alloc(1100)]), flags);
      b.association.receive(writePacket({ ...header, chunks: [data] }));
    }
    expect(b.association.counts.receiveBuffer).toBeLessThan(3 * MB + 2000);
    expect(Math.max(...b.sent.map(({ length }) => length))).toBeLessThanOrEqual(MTU);
  });
});
