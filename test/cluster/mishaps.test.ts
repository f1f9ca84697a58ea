import { cpSync, mkdirSync, readdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { keysOf, LEASE } from '../../src/storage/redis/scripts.ts';
import { restartInPlace, speak, startCluster } from '../support/cluster.ts';
import { restartable, startRedis } from '../support/restarts.ts';
import { until } from '../support/server.ts';

const OLD = '--state-secret=the-old-state-secret';
const NEW = '--state-secret=the-new-state-secret';
const idOf = (weir) => `127.0.0.1:${weir.ports.first}`;
const roomIds = async (weir) => (await weir.get('/v1/rooms')).items.map(({ id }) => id);
const logged = ({ output }, text) => until(`"${text}" in the log`, () => output.stderr.includes(text));
const listening = ({ output }) => until('it to listen', () => output.stdout.includes('listening'));

describe('a start', () => {
  test('waits for Redis and says why, can be stopped meanwhile, and does not wait for a wrong password', async () => {
    const redis = await startRedis({ args: ['--requirepass', 'hunter2'] });
    const weir = await restartable();
    await Promise.all([weir.kill(), redis.stop()]);
    const state = (password) => `--state=${redis.url.replace('//', `//:${password}@`)}`;

    const stopped = weir.run(state('hunter2'));
    await logged(stopped, 'ECONNREFUSED');
    expect(await stopped.stop()).toMatchObject({ code: 0, stderr: expect.not.stringContaining('hunter2') });

    const patient = weir.run(state('hunter2'));
    await logged(patient, 'ECONNREFUSED');
    await redis.start();
    await listening(patient);
    await patient.stop();
    expect(await weir.run(state('wrong')).exited).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('WRONGPASS'),
    });
  });

  test('works as a Redis user without INFO, and then trusts no stored SRTP index', async () => {
    const { url, client } = await startRedis();
    await client.acl('SETUSER', 'weir', 'on', '>secret', '~weir:*', '+@all', '-@dangerous');
    const weir = await restartable({ state: url.replace('//', '//weir:secret@') });
    await logged(weir.process, '+info');
    const room = await weir.createRoom();
    await weir.join(room, { id: 'plain' });
    await weir.createLeg(room, { id: 'secure', offer: { security: 'sdes' } });
    await weir.restart();
    expect(await weir.legIds(room)).toEqual(['plain']);
  });

  test('waits while a live server has its node id, and takes over when that one dies', async () => {
    const { url } = await startRedis();
    const first = await restartable({ state: url, args: [OLD, '--announce=127.0.0.1'] });
    const room = await first.createRoom();
    const twin = first.run('--media-address=127.0.0.3', `--http=127.0.0.1:${first.ports.first + 2}`);
    await logged(twin, 'another server holds the lease');
    await first.join(room);
    expect(twin.output.stdout).toBe('');
    await first.kill();
    await listening(twin);
    await logged(twin, 'Restored');
  });
});

describe('a new state secret', () => {
  test('starts on the rooms of an old one, which get them back with their secret', async () => {
    const { url } = await startRedis();
    const weir = await restartable({ state: url, args: [OLD] });
    await weir.createRoom({ id: 'standup', mode: 'mixer' });
    await weir.restart(NEW);
    await weir.createRoom({ id: 'standup', mode: 'sfu' });
    await weir.restart();
    expect((await weir.get('/v1/rooms')).items).toMatchObject([{ id: 'standup', mode: 'mixer' }]);
  });

  test('is refused only while the stored calls are recent', async () => {
    const { url, client } = await startRedis();
    const weir = await restartable({ state: url, args: [OLD] });
    await weir.join(await weir.createRoom());
    await weir.kill();
    expect((await weir.run(NEW).exited).stderr).toContain(keysOf(idOf(weir)).records);
    await client.hincrby(keysOf(idOf(weir)).holder, 'writtenAt', -301);
    await weir.start(NEW);
    expect(await roomIds(weir)).toEqual([]);
  });

  test("frees the ids of a dead node's rooms that nobody can read", async () => {
    const { url } = await startRedis();
    const [old, fresh] = await Promise.all(
      [OLD, NEW].map((flag) => restartable({ state: url, args: [flag] })),
    );
    await old.createRoom({ id: 'standup' });
    await old.process.stop();
    const create = () => fresh.request('POST', '/v1/rooms', { id: 'standup', mode: 'sfu' });
    await until('the id to be free', async () => (await create()).status === 201);
  });

  test('is rotated in under a call, next to a node that has only the old one', async () => {
    const { nodes, meet, named, others } = await startCluster(2);
    const room = await nodes[0].createRoom();
    const owner = named((await nodes[0].get(`/v1/rooms/${room}`)).node);
    const [alice, bob] = [await owner.join(room), await owner.join(room)];
    await restartInPlace(owner, others(owner), NEW, '--fallback-state-secret=shared-by-the-nodes');
    await meet();
    expect(await others(owner)[0].legIds(room)).toHaveLength(2);
    await restartInPlace(owner, others(owner), NEW);
    await speak(alice, bob);
  });
});

describe('a room', () => {
  test('stays found and stored, with its relays, when Redis evicts one key after another', async () => {
    const { redis, nodes, named } = await startCluster(2, ['--legs-per-worker=1']);
    const room = await nodes[0].createRoom();
    const [alice, bob] = [await nodes[0].join(room), await nodes[0].join(room)];
    const owner = named(alice.leg.node);
    const { records, lease } = keysOf(owner.id);
    const stored = async () => (await redis.client.hkeys(records)).filter((key) => /^(room|leg)-/.test(key));
    // A node takes no other for lost until it has been up for the length of a lease.
    await sleep(LEASE + 500);
    for (const key of ['weir:rooms', 'weir:nodes', lease, keysOf(bob.leg.node).lease, records]) {
      expect(await redis.client.del(key)).toBe(1);
      await until(`${key} to be written again`, async () => {
        for (const node of nodes) expect(await node.legIds(room)).toHaveLength(2);
        return (await redis.client.exists(key)) && (await stored()).length === 3;
      });
    }
    expect(await redis.client.hget('weir:rooms', room)).toBe(owner.id);
    await speak(alice, bob);
  }, 120_000);

  test('is found while Redis is emptied or down, and can be hung up then', async () => {
    const { redis, nodes, named, others } = await startCluster(2);
    const create = async () => named((await nodes[0].post('/v1/rooms', { id: 'call', mode: 'sfu' })).node);
    const owner = await create();
    const [other] = others(owner);
    await owner.join('call', { id: 'alice' });
    await redis.client.flushall();
    expect((await other.request('GET', '/v1/rooms/call')).status).toBe(200);
    await redis.stop();
    await other.delete('/v1/rooms/call/legs/alice');
    await other.delete('/v1/rooms/call');
    expect((await other.request('GET', '/v1/rooms/call')).status).toBe(404);
  });

  test('and a leg that were deleted while Redis took no writes stay deleted after a crash', async () => {
    const { url, client } = await startRedis();
    const weir = await restartable({ state: url });
    for (const id of ['kept', 'gone']) await weir.createRoom({ id });
    for (const id of ['stays', 'left']) await weir.join('kept', { id });
    await client.config('SET', 'min-replicas-to-write', '1');
    await weir.delete('/v1/rooms/gone');
    await weir.delete('/v1/rooms/kept/legs/left');
    await weir.kill();
    await client.config('SET', 'min-replicas-to-write', '0');
    await weir.start();
    expect([await roomIds(weir), await weir.legIds('kept')]).toEqual([['kept'], ['stays']]);
  });

  test('that was deleted is not taken over from an old record, nor brought back by its old node', async () => {
    const { redis, nodes, named, others, meet } = await startCluster(2);
    const owner = named((await nodes[0].post('/v1/rooms', { id: 'gone', mode: 'sfu' })).node);
    const [other] = others(owner);
    const { records } = keysOf(owner.id);
    const snapshot = await redis.client.hgetall(records);
    await other.delete('/v1/rooms/gone');
    await owner.kill();
    await redis.client.hset(records, snapshot);
    await until('the node to be removed', async () => !(await redis.client.exists(records)));
    expect(await roomIds(other)).toEqual([]);

    await redis.client.hset(records, snapshot);
    await owner.start();
    await meet();
    await logged(owner.process, 'Restored');
    await expect.poll(() => roomIds(other)).toEqual([]);
  });
});

test('a folder that is deleted, emptied or put back from a backup is written again without a restart', async () => {
  const weir = await restartable();
  const { folder } = weir;
  await weir.createRoom({ id: 'old' });
  const backup = join(weir.home, 'backup');
  cpSync(folder, backup, { recursive: true, filter: (path) => !statSync(path).isSocket() });
  await weir.delete('/v1/rooms/old');
  const mishaps = {
    deleted: () => rmSync(folder, { recursive: true }),
    emptied: () => {
      renameSync(folder, `${folder}-away`);
      mkdirSync(folder);
    },
    replaced: () => {
      renameSync(folder, `${folder}-aside`);
      renameSync(backup, folder);
    },
  };
  for (const [id, mishap] of Object.entries(mishaps)) {
    mishap();
    const create = () => weir.request('POST', '/v1/rooms', { id, mode: 'sfu' });
    await until(`the ${id} folder to be used`, async () => (await create()).status === 201);
    await until('the marker', () => readdirSync(folder).includes('witness'));
  }
  // A room that is deleted while the folder is away stays so, although Weir does not see the folder return.
  await weir.createRoom({ id: 'hung-up' });
  renameSync(folder, `${folder}-unmounted`);
  await weir.delete('/v1/rooms/hung-up');
  await weir.kill();
  renameSync(`${folder}-unmounted`, folder);
  await weir.start();
  expect(await roomIds(weir)).toEqual(['deleted', 'emptied', 'replaced']);
});
