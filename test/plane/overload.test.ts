import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { rtp } from '../support/packets.ts';
import { startServer, until } from '../support/server.ts';

const SLOW_WORKER = fileURLToPath(new URL('slow-worker.cjs', import.meta.url));

/** Sends every 20 ms, until the test ends. */
function stream(client, fields) {
  let sequence = 0;
  const timer = setInterval(
    () => client.send(rtp({ ...fields, sequence: sequence++, payload: Buffer.alloc(160) })),
    20,
  );
  onTestFinished(() => clearInterval(timer));
}

test('a worker that falls behind refuses legs and sheds video, unless told not to, and recovers', async () => {
  const folder = fs.mkdtempSync(join(tmpdir(), 'weir-slow-'));
  onTestFinished(() => fs.rmSync(folder, { recursive: true }));
  const env = { NODE_OPTIONS: `--require "${SLOW_WORKER}"`, SLOW_WHILE: join(folder, 'slow') };
  const start = async (...args) => {
    const server = await startServer({ env, args });
    const [room, events] = [await server.createRoom(), await server.events()];
    const enter = (codec) => server.join(room, { codecs: [codec] });
    const [talker, hearer, camera, viewer] = await Promise.all(['pcmu', 'pcmu', 'vp8', 'vp8'].map(enter));
    stream(talker, { ssrc: 1 });
    stream(camera, { ssrc: 2, payloadType: Number(/a=rtpmap:(\d+) VP8/i.exec(camera.leg.sdp)[1]) });
    await viewer.rtp.receive();
    const newLeg = () => server.request('POST', `/v1/rooms/${room}/legs`, { codecs: ['pcmu'] });
    return { server, events, hearer, viewer, newLeg };
  };
  const [guarded, unguarded] = await Promise.all([start(), start('--no-overload-protection')]);
  const { server, events, hearer, viewer, newLeg } = guarded;

  fs.writeFileSync(env.SLOW_WHILE, '');
  await events.next('worker.overloaded');
  await events.next('video.shed');
  expect(await newLeg()).toMatchObject({
    status: 503,
    body: { detail: expect.stringContaining('overloaded') },
  });
  expect(await server.metric('weir_overloaded_workers')).toBe(1);
  const shown = viewer.rtp.received.length;
  await hearer.rtp.receive(hearer.rtp.received.length + 75);
  expect(viewer.rtp.received).toHaveLength(shown);
  expect((await unguarded.newLeg()).status).toBe(201);

  fs.rmSync(env.SLOW_WHILE);
  await events.next('video.restored');
  await events.next('worker.recovered');
  await viewer.rtp.receive(shown + 10);
  expect((await newLeg()).status).toBe(201);
});

test("on real sockets, a leg's flood is dropped and another's audio is not", async () => {
  const server = await startServer({ args: ['--max-packet-rate=400'] });
  const room = await server.createRoom();
  const [alice, bob, mallory] = [await server.join(room), await server.join(room), await server.join(room)];
  for (let sequence = 0; sequence < 50; sequence++) {
    for (let count = 0; count < 100; count++)
      mallory.send(rtp({ ssrc: 9, sequence: 100 * sequence + count }));
    alice.send(rtp({ ssrc: 1, sequence }));
    const fromAlice = () => bob.rtp.received.filter((packet) => packet.readUInt32BE(8) === 1);
    await until("Alice's packet", () => fromAlice().length > sequence);
  }
  expect((await server.stats(room, mallory.leg.id)).drops['packet-rate-limit']).toBeGreaterThan(1000);
});

test('event readers are capped, and one that leaves makes room', async () => {
  const server = await startServer();
  const readers = [];
  while (readers.length < 256) readers.push(await server.events());
  await expect(server.events()).rejects.toThrow('503');
  readers[0].socket.close();
  await until('room for a reader', () => server.events().catch(() => false));
});
