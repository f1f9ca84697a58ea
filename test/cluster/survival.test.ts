import { readdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { rtp } from '../support/packets.ts';
import { restartable, startRedis } from '../support/restarts.ts';
import { udpClient, until } from '../support/server.ts';
import { SrtpEndpoint } from '../support/srtp-endpoint.ts';

async function joinSecurely(weir, room, id) {
  const [srtp, client] = [new SrtpEndpoint(), await udpClient()];
  const head = 'v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n';
  const sdp = `${head}m=audio ${client.port} RTP/SAVPF 0\r\na=rtcp-mux\r\na=${srtp.crypto}\r\n`;
  const leg = await weir.createLeg(room, { id, sdp });
  srtp.trust(/inline:([\w+/]+)/.exec(leg.sdp)[1]);
  client.socket.on('message', (datagram) => srtp.receive(datagram));
  const send = (index) => {
    const packet = rtp({
      ssrc: 7,
      sequence: index,
      timestamp: 160 * index,
      payload: Buffer.alloc(160, 'speech'),
    });
    client.send(srtp.seal(packet, index), leg.local.port);
  };
  return { srtp, send };
}

/** Alice sends to Bob without a break, from just before her numbers wrap. */
async function secureCall(weir) {
  const room = await weir.createRoom();
  const [alice, bob] = [await joinSecurely(weir, room, 'alice'), await joinSecurely(weir, room, 'bob')];
  const call = {
    room,
    bob: bob.srtp,
    index: 65_500,
    /** Packets every 10 ms. */
    pace: 1,
    async flows(count = 50) {
      const target = bob.srtp.rtp.length + count;
      await until(`${count} more packets`, () => bob.srtp.rtp.length >= target || bob.srtp.faults.length > 0);
      expect(bob.srtp.faults).toEqual([]);
      expect(`${bob.srtp.rtp.at(-1).payload}`).toMatch(/^speechspeech/);
    },
  };
  const timer = setInterval(() => {
    for (let sent = 0; sent < call.pace; sent++) alice.send(call.index++);
  }, 10);
  onTestFinished(() => clearInterval(timer));
  await call.flows(100);
  expect(bob.srtp.rtp[0].index).toBe(65_500);
  return call;
}

const restorable = (weir, value) =>
  until(`restorable to be ${value}`, async () => (await weir.metric('weir_state_restorable')) === value);

test('an SDES call past a wrap survives three kills, and no index repeats', async () => {
  const weir = await restartable();
  const call = await secureCall(weir);
  for (let kill = 0; kill < 3; kill++) {
    const reports = call.bob.rtcpIndices.length;
    await until('a report', () => call.bob.rtcpIndices.length > reports);
    await restorable(weir, 1);
    await weir.restart();
    await call.flows();
  }
  expect(new Set(call.bob.rtp.map(({ ssrc }) => ssrc))).toEqual(new Set([7]));
  expect(call.bob.rtp.at(-1).index).toBeGreaterThan(65_536);
});

test("an SDES call survives a worker's crash, even with no store", async () => {
  const preload = fileURLToPath(new URL('../plane/crash-on-signal.cjs', import.meta.url));
  const weir = await restartable({
    state: 'none',
    env: { NODE_OPTIONS: `--require ${JSON.stringify(preload)}` },
  });
  const [call, events] = [await secureCall(weir), await weir.events()];
  weir.process.child.kill('SIGUSR2');
  await events.next('worker.replaced');
  await call.flows();
});

test('while Redis is down media outruns its reservation and changes get a 503; then all is stored again', async () => {
  const redis = await startRedis();
  const weir = await restartable({ state: redis.url });
  const call = await secureCall(weir);
  await redis.stop();
  const path = `/v1/rooms/${call.room}`;
  for (const [method, url, body] of [
    ['POST', '/v1/rooms', { mode: 'sfu' }],
    ['POST', `${path}/legs`, { codecs: ['pcmu'] }],
    ['PATCH', `${path}/legs/bob`, { mute: true }],
  ]) {
    expect((await weir.request(method, url, body)).status).toBe(503);
  }
  call.pace = 20;
  await call.flows(3000);
  call.pace = 1;
  expect([await weir.metric('weir_state_up'), await weir.metric('weir_state_restorable')]).toEqual([0, 0]);

  await redis.start();
  await restorable(weir, 1);
  await weir.restart();
  await call.flows();
  expect(await weir.legIds(call.room)).toEqual(['alice', 'bob']);
});

test('secure legs that outran the store are not restored from it, and plain ones are', async () => {
  const redis = await startRedis();
  const weir = await restartable({ state: redis.url });
  const call = await secureCall(weir);
  await weir.join(call.room, { id: 'plain' });
  // Redis is alive and keeps its data, but takes no writes.
  await redis.client.config('SET', 'min-replicas-to-write', '1');
  call.pace = 20;
  await call.flows(3000);
  await weir.kill();
  await redis.client.config('SET', 'min-replicas-to-write', '0');
  await weir.start();
  expect(await weir.legIds(call.room)).toEqual(['plain']);
});

test('secure legs are not restored from a Redis that has gone back to an older snapshot', async () => {
  const redis = await startRedis();
  const weir = await restartable({ state: redis.url });
  const call = await secureCall(weir);
  await redis.client.save();
  await Promise.all([weir.kill(), redis.stop()]);
  await redis.start();
  await weir.start();
  expect(await weir.legIds(call.room)).toEqual([]);
});

test('an outage that held no packet back costs no secure leg', async () => {
  const redis = await startRedis();
  const weir = await restartable({ state: redis.url });
  const room = await weir.createRoom();
  await weir.createLeg(room, { id: 'secure', offer: { security: 'sdes' }, idleTimeout: 0 });
  redis.signal('SIGSTOP');
  expect((await weir.request('PATCH', `/v1/rooms/${room}/legs/secure`, { name: 'late' })).status).toBe(503);
  await weir.kill();
  redis.signal('SIGCONT');
  await weir.start();
  expect(await weir.legIds(room)).toEqual(['secure']);
});

test('a secure leg whose checkpoint is lost is not restored', async () => {
  const weir = await restartable();
  const call = await secureCall(weir);
  await weir.kill();
  for (const name of readdirSync(weir.folder)) {
    if (name.startsWith('checkpoint-')) writeFileSync(join(weir.folder, name), '');
  }
  await weir.start();
  expect(await weir.legIds(call.room)).toEqual([]);
});

test('a folder that stops taking writes stops no call, and is brought up to date when it is back', async () => {
  const weir = await restartable();
  const call = await secureCall(weir);
  renameSync(weir.folder, `${weir.folder}-away`);
  expect((await weir.request('POST', '/v1/rooms', { mode: 'sfu' })).status).toBe(503);
  call.pace = 20;
  await call.flows(3000);
  call.pace = 1;
  // Put back after a crash, the folder would otherwise vouch for reservations that the call has outrun.
  expect(readdirSync(`${weir.folder}-away`)).not.toContain('witness');
  renameSync(`${weir.folder}-away`, weir.folder);
  await restorable(weir, 1);
  await weir.restart();
  await call.flows();
  expect((await weir.get('/v1/rooms')).items).toHaveLength(1);
});
