import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { keysOf } from '../../src/storage/redis/scripts.ts';
import { speak, startCluster } from '../support/cluster.ts';
import { until } from '../support/server.ts';

const preload = fileURLToPath(new URL('block-on-signal.cjs', import.meta.url));

test('a node whose control thread is blocked keeps its lease, its relays elsewhere and those it hosts', async () => {
  const env = { NODE_OPTIONS: `--require ${JSON.stringify(preload)}` };
  const { redis, nodes } = await startCluster(2, ['--legs-per-worker=1'], undefined, env);
  const [blocked, healthy] = nodes;
  const calls = new Map();
  while (calls.size < 2) {
    const room = await healthy.createRoom();
    const { node } = await healthy.get(`/v1/rooms/${room}`);
    if (!calls.has(node))
      calls.set(node, { room, people: [await healthy.join(room), await healthy.join(room)] });
  }
  for (const { people } of calls.values()) expect(people[0].leg.node).not.toBe(people[1].leg.node);
  const converse = () =>
    Promise.all([...calls.values()].flatMap(({ people: [a, b] }) => [speak(a, b), speak(b, a)]));
  await converse();

  const isBlocked = () => !blocked.process.output.stdout.includes('unblocked');
  blocked.process.child.kill('SIGUSR2');
  const states = async () => (await healthy.get('/v1/nodes')).items;
  await until('the node to be seen as busy', async () => (await states()).some(({ busy }) => busy));
  expect(await healthy.get('/metrics')).toContain('weir_cluster_peers{state="busy"} 1');
  // The healthy node's rooms do not wait for the blocked one, and new work stays away from it.
  const { room } = calls.get(healthy.id);
  await sleep(2000);
  const extra = await healthy.join(room);
  await healthy.delete(`/v1/rooms/${room}/legs/${extra.leg.id}`);
  expect([extra.leg.node, isBlocked()]).toEqual([healthy.id, true]);
  while (isBlocked()) {
    expect(await redis.client.exists(keysOf(blocked.id).lease)).toBe(1);
    await sleep(100);
  }

  await until('changes to be taken', () => blocked.createRoom().catch(() => false));
  for (const { room, people } of calls.values())
    expect(new Set(await healthy.legIds(room))).toEqual(new Set(people.map(({ leg }) => leg.id)));
  await converse();
}, 120_000);
