import { expect, onTestFinished, test } from 'vitest';
import { Directory } from '../../src/control/cluster/directory/directory.ts';
import { keyOf } from '../../src/control/service/archive.ts';
import { keysOf } from '../../src/storage/redis/scripts.ts';
import { RedisStore } from '../../src/storage/redis/store.ts';
import { startCluster } from '../support/cluster.ts';
import { restartable } from '../support/restarts.ts';
import { until } from '../support/server.ts';

/** A node that holds a lease and does nothing but what the test has it do. */
async function bareNode(url: string, id: string) {
  const store = new RedisStore(url, id);
  onTestFinished(() => store.close());
  await store.open(() => {});
  return { store, directory: new Directory(store) };
}

test("a dead node's room is taken once, even while its other rooms find no place", async () => {
  const { redis, nodes } = await startCluster(1);
  const [dead] = nodes;
  for (const id of 'ab') await dead.createRoom({ id });
  const args = ['--state-secret=shared-by-the-nodes', '--max-rooms=1'];
  const successor = await restartable({ state: redis.url, args });
  const events = await successor.events();
  await dead.kill();

  const moved = [];
  for (const _ of 'ab') {
    const { room } = await events.next('room.moved');
    moved.push(room);
    await successor.delete(`/v1/rooms/${room}`);
  }
  expect(moved.sort()).toEqual(['a', 'b']);
  await until('the node to be retired', async () => !(await redis.client.hexists('weir:nodes', dead.id)));
  expect((await successor.get('/v1/rooms')).items).toEqual([]);
});

test('a room outlives an heir that dies between taking it and storing it', async () => {
  const { redis, nodes } = await startCluster(2);
  const room = await nodes[0].post('/v1/rooms', { mode: 'sfu' });
  const [dead, survivor] = nodes[0].id === room.node ? nodes : nodes.toReversed();
  const hasty = await bareNode(redis.url, 'hasty');
  const events = await survivor.events();
  const record = (await redis.client.hkeys(keysOf(dead.id).records)).find((key) => key.startsWith('room-'));
  await dead.kill();
  survivor.process.child.kill('SIGSTOP');
  await redis.client.del(keysOf(dead.id).lease);
  expect(await hasty.directory.take(room.id, dead.id, record)).toBe(true);
  survivor.process.child.kill('SIGCONT');

  await events.next('node.lost', { node: dead.id });
  // A round trip to Redis behind the survivor's look at what is left.
  await survivor.request('GET', `/v1/rooms/${room.id}`);
  await hasty.store.close();
  await events.next('room.moved', { room: room.id });
});

test('a node that was fenced does not win its room back from an emptied Redis', async () => {
  const { redis, nodes } = await startCluster(1);
  const [fenced] = nodes;
  for (const id of ['taken', 'kept']) await fenced.createRoom({ id });
  const events = await fenced.events();
  const successor = await bareNode(redis.url, 'heir');
  fenced.process.child.kill('SIGSTOP');
  await redis.client.del(keysOf(fenced.id).lease);
  expect(await successor.directory.take('taken', fenced.id, keyOf('room', 'taken'))).toBe(true);

  await redis.client.flushall();
  fenced.process.child.kill('SIGCONT');
  await until('it to be back first', async () => Object.keys(await redis.owners()).length === 2);
  await successor.store.reopen();
  expect(await successor.directory.reassert(['taken'])).toEqual([]);
  await events.next('room.closed', { room: 'taken', reason: 'moved' });
  expect(await redis.owners()).toEqual({ taken: 'heir', kept: fenced.id });
  expect((await fenced.request('PATCH', '/v1/rooms/kept', {})).status).toBe(200);
});

test('a node that dies before its first report does not keep its ids for ever', async () => {
  const { redis, nodes } = await startCluster(1);
  const brief = await bareNode(redis.url, 'brief');
  await brief.directory.claim(['room']);
  await brief.store.close();
  const create = () => nodes[0].request('POST', '/v1/rooms', { id: 'room', mode: 'sfu' });
  await until('the id to be free', async () => (await create()).status === 201);
});

test("a dead node's corrupt record is set aside and reported", async () => {
  const { redis, nodes } = await startCluster(1);
  const brief = await bareNode(redis.url, 'brief');
  await brief.directory.claim(['room']);
  await brief.store.write(new Map([['room-1', 'torn']]));
  await brief.store.close();
  await until('the report', () => nodes[0].process.output.stderr.includes('was set aside'));
  expect(await redis.client.hgetall(keysOf('brief').damaged)).toEqual({ 'room-1': 'torn' });
});
