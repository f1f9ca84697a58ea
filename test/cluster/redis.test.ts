import { expect, test } from 'vitest';
import { keysOf } from '../../src/storage/redis/scripts.ts';
import { RedisStore } from '../../src/storage/redis/store.ts';
import { joinGuest, webRtcOffer } from '../support/guest.ts';
import { rtp } from '../support/packets.ts';
import { restartable, startRedis } from '../support/restarts.ts';
import { until } from '../support/server.ts';

test('a node whose records were taken over can never write again', async () => {
  const { url, client } = await startRedis();
  const [old, successor] = [new RedisStore(url, 'node'), new RedisStore(url, 'node')];
  await old.open(() => {});
  await old.write(new Map([['key', 'first']]));
  expect(await successor.open(() => {})).toEqual(new Map([['key', 'first']]));

  await expect(old.write(new Map([['key', 'second']]))).rejects.toThrow('lease was lost');
  await successor.close();
  await expect(old.reopen()).rejects.toThrow('taken over');
  await old.close();
  expect(await client.hgetall(keysOf('node').records)).toEqual({ key: 'first' });
});

test('a lease that ran out stops writes until it is taken again', async () => {
  const { url, client } = await startRedis();
  const store = new RedisStore(url, 'node');
  await store.open(() => {});
  await client.del(keysOf('node').lease);
  await expect(store.write(new Map([['key', 'value']]))).rejects.toThrow('lease was lost');
  await store.reopen();
  await store.write(new Map([['key', 'value']]));
  await store.close();
  expect(await client.hgetall(keysOf('node').records)).toEqual({ key: 'value' });
});

test('Redis sees no key in the clear, and the wrong secret destroys nothing', async () => {
  const redis = await startRedis();
  const weir = await restartable({ state: redis.url, args: ['--state-secret=the-right-secret-here'] });
  const room = await weir.createRoom({ id: 'boardroom' });
  const { sdp } = await weir.createLeg(room, { offer: { security: 'sdes' } });
  await weir.kill();
  const stored = () => redis.client.hgetall(keysOf(`127.0.0.1:${weir.ports.first}`).records);
  const before = await stored();
  const decoded = Object.values(before).map((text) => text + Buffer.from(text.split('\n')[1], 'base64'));
  expect(decoded.length).toBeGreaterThan(2);
  expect(decoded.join()).not.toContain(/inline:([\w+/]+)/.exec(sdp)[1]);

  const wrong = await weir.run('--state-secret=the-wrong-secret-here').exited;
  expect(wrong).toMatchObject({ code: 2, stderr: expect.stringContaining('another secret') });
  expect(await stored()).toEqual(before);
  await weir.start();
  expect((await weir.get('/v1/rooms')).items).toMatchObject([{ id: room }]);
});

test('a change that a hung Redis takes late was refused, and does not come back', async () => {
  const redis = await startRedis();
  const weir = await restartable({ state: redis.url });
  const room = await weir.createRoom();
  redis.signal('SIGSTOP');
  const late = await weir.request('POST', `/v1/rooms/${room}/legs`, { id: 'late', codecs: ['pcmu'] });
  expect(late.status).toBe(503);
  redis.signal('SIGCONT');
  const create = () => weir.request('POST', `/v1/rooms/${room}/legs`, { id: 'next', codecs: ['pcmu'] });
  await until('changes to be taken again', async () => (await create()).status === 201);
  await weir.restart();
  expect(await weir.legIds(room)).toEqual(['next']);
});

test('a pause that is refused because Redis hangs does not stay in effect', async () => {
  const redis = await startRedis();
  const weir = await restartable({ state: redis.url });
  const room = await weir.createRoom();
  const [alice] = [await weir.join(room), await weir.join(room, { id: 'bob' })];
  alice.send(rtp({ ssrc: 7 }));
  const routes = async () => (await weir.stats(room, 'bob')).routes;
  await until('the route', async () => (await routes()).length > 0);
  redis.signal('SIGSTOP');
  const { status } = await weir.request('POST', `/v1/rooms/${room}/legs/bob/routes/7/pause`, {});
  redis.signal('SIGCONT');
  expect([status, await routes()]).toMatchObject([503, [{ state: 'playing' }]]);
});

test("a guest's changes wait for Redis, and do not end its call", async () => {
  const redis = await startRedis();
  const weir = await restartable({ state: redis.url });
  const [resizing, growing] = [await joinGuest(weir.url, 'room'), await joinGuest(weir.url, 'room')];
  await redis.stop();
  resizing.send('update', { preferredLayer: { spatial: 0 } });
  growing.send('offer', { sdp: webRtcOffer('sendrecv', 'recvonly') });
  await until('a few tries', async () => (await weir.metric('weir_state_write_failures_total')) > 2);
  await redis.start();
  await growing.next('answer');
  await until('the layer', async () => (await weir.get(`/v1/rooms/room/legs/${resizing.id}`)).preferredLayer);
  expect(await weir.legIds('room')).toHaveLength(2);
});

test('a database that Redis refuses is not silently taken for database 0', async () => {
  const { url, client } = await startRedis();
  const store = new RedisStore(Object.assign(new URL(url), { pathname: '/99' }).href, 'node');
  await expect(store.open(() => {})).rejects.toThrow('DB index is out of range');
  await store.close();
  expect(await client.dbsize()).toBe(0);
});

test('a primary that has become a replica is connected to afresh', async () => {
  const { url, client } = await startRedis();
  const store = new RedisStore(url, 'node');
  await store.open(() => {});
  const before = await store.redis.client('ID');
  const primary = new URL((await startRedis()).url);
  await client.replicaof(primary.hostname, primary.port);
  await expect(store.write(new Map([['key', 'value']]))).rejects.toThrow('READONLY');
  await expect.poll(() => store.redis.client('ID')).not.toBe(before);
  await store.close();
});
