import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { MAX_QUEUED_BYTES, SendQueue } from '../../src/transport/tcp/send-queue.ts';
import { parseStun } from '../../src/wire/stun.ts';
import { Deframer, frame } from '../../src/wire/tcp-framing.ts';
import { iceCheck, webrtcLeg } from '../support/ice-client.ts';
import { bytes, forAll, list } from '../support/properties.ts';
import { reservePorts, runWeir, startServer, until } from '../support/server.ts';

describe('framing', () => {
  test('packets come out as they went in, however the bytes are cut', () => {
    forAll(fc.tuple(list(bytes(0, 300), 0, 8), fc.integer({ min: 1, max: 400 })), ([packets, size]) => {
      const [stream, deframer, read] = [Buffer.concat(packets.map(frame)), new Deframer(), []];
      for (let at = 0; at < stream.length; at += size)
        read.push(...deframer.push(stream.subarray(at, at + size)));
      expect(read).toEqual(packets.filter(({ length }) => length > 0));
    });
  });

  test('any bytes give packets of an allowed length, or a refusal', () => {
    forAll(bytes(0, 3000), (noise) => {
      for (const { length } of new Deframer().push(noise) ?? [])
        expect(length > 0 && length <= 2048).toBe(true);
    });
    expect(new Deframer().push(Buffer.of(8, 1))).toBeUndefined();
  });
});

describe("a slow reader's queue", () => {
  const open = () => {
    const queue = new SendQueue(() => queue.drops++);
    return Object.assign(queue, { drops: 0 });
  };
  const [voice, picture] = [Buffer.alloc(100, 'a'), Buffer.alloc(1000, 'v')];

  test('lets audio overtake video, and drops video after half a second', () => {
    const queue = open();
    for (let count = 0; count < 50; count++) queue.push(picture, true, 0);
    queue.push(voice, false, 0);
    expect(queue.take(100)).toEqual([voice, ...Array(17).fill(picture)]);
    queue.push(voice, false, 100);
    expect([queue.take(501), queue.drops]).toEqual([[voice], 33]);
  });

  test('is bounded, and sheds all video before any audio', () => {
    const queue = open();
    for (let count = 0; count < 500; count++) queue.push(picture, true, 0);
    for (let count = 0; count < 20_000; count++) queue.push(voice, false, 0);
    const left = queue.take(0);
    expect(new Set(left)).toEqual(new Set([voice]));
    expect(left.length).toBe(Math.floor(MAX_QUEUED_BYTES / voice.length));
  });
});

async function dial(port: number) {
  const socket = connect(port, '127.0.0.1').on('error', () => {});
  onTestFinished(() => socket.destroy());
  const [deframer, packets] = [new Deframer(), []];
  socket.on('data', (chunk) => packets.push(...deframer.push(chunk)));
  await once(socket, 'connect');
  return { socket, packets, closed: () => until('the connection to close', () => socket.destroyed) };
}

describe('the TCP port', () => {
  test('serves an authentic check, and closes every other connection with a counted cause', async () => {
    const weir = await startServer();
    const refused = (reason) => weir.metric('weir_tcp_refused_total', { reason });
    const leg = await webrtcLeg(weir);
    expect(leg.sdp).toContain(`1 tcp 1526726655 127.0.0.1 ${weir.ports.first} typ host tcptype passive\r\n`);

    const strangers = [
      frame(iceCheck({ ...leg, password: 'not the password at all' })),
      frame(iceCheck({ ...leg, ufrag: 'nobody' })),
      frame(randomBytes(40).fill(0x80, 0, 1)),
      Buffer.from('GET / HTTP/1.1\r\n\r\n'),
      Buffer.alloc(5000),
    ];
    for (const first of strangers) {
      const stranger = await dial(weir.ports.first);
      stranger.socket.write(first);
      await stranger.closed();
      expect(stranger.packets).toEqual([]);
    }
    expect([await refused('unauthenticated'), await refused('malformed')]).toEqual([2, 3]);

    const idle = [];
    for (let count = 0; count < 70; count++) idle.push(await dial(weir.ports.first));
    const client = await dial(weir.ports.first);
    client.socket.write(frame(iceCheck(leg)));
    await until('an answer', () => client.packets.length > 0);
    expect(parseStun(client.packets[0]).class).toBe('success');
    await Promise.all(idle.map(({ closed }) => closed()));
    expect(await refused('too-many')).toBeGreaterThan(0);
    expect((await refused('too-many')) + (await refused('timeout'))).toBe(70);
    expect(await weir.metric('weir_tcp_connections')).toBe(1);

    await weir.delete(leg.path);
    await client.closed();
    expect(await weir.metric('weir_tcp_connections')).toBe(0);
  });

  test('is left out if its default number is taken or with --no-tcp, but a number that was asked for must bind', async () => {
    const ports = await reservePorts();
    const squatter = createServer().listen(ports.first, '127.0.0.1');
    onTestFinished(() => squatter.close());
    const weir = await startServer({ args: [`--media-ports=${ports.range}`] });
    expect((await webrtcLeg(weir)).sdp).not.toContain('tcptype');
    expect(weir.output.stdout + weir.output.stderr).toContain(`Cannot listen on TCP port ${ports.first}`);
    expect((await webrtcLeg(await startServer({ args: ['--no-tcp'] }))).sdp).not.toContain('tcptype');

    const flags = ['--http=127.0.0.1:0', '--state=none', '--workers=1', `--tcp-port=${ports.first}`];
    const { code, stderr } = await runWeir([
      'serve',
      ...flags,
      `--media-ports=${(await reservePorts()).range}`,
    ]).exited;
    expect([code, stderr]).toEqual([1, expect.stringContaining('EADDRINUSE')]);
  });
});
