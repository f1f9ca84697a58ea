import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { parseRedisUrl } from '../../src/storage/redis/url.ts';
import { restartInPlace, speak, startCluster } from '../support/cluster.ts';
import { requirePeer } from '../support/peers.ts';
import { scratchFolder, startRedis } from '../support/restarts.ts';
import { until } from '../support/server.ts';

test('a Sentinel URL is read in full, and a malformed one is refused', () => {
  expect(
    parseRedisUrl('rediss+sentinel://me:p%40ss@a:1,[::1]/calls/2?sentinelPassword=s').options,
  ).toMatchObject({
    sentinels: [
      { host: 'a', port: 1 },
      { host: '::1', port: 26379 },
    ],
    name: 'calls',
    db: 2,
    username: 'me',
    password: 'p@ss',
    sentinelPassword: 's',
    enableTLSForSentinelMode: true,
  });
  for (const rest of [
    'a',
    'a/',
    'a,/name',
    'a:x/name',
    'a/name/x',
    'a/%',
    'a/name?typo=1',
    `${'a,'.repeat(16)}a/name`,
  ])
    expect(parseRedisUrl(`redis+sentinel://${rest}`), rest).toBeUndefined();
});

test("a cluster's call goes on through a failover by Sentinel", async () => {
  const program = requirePeer('redis-sentinel');
  const primary = await startRedis({ args: ['--repl-diskless-sync-delay', '0'] });
  const replica = await startRedis({ args: ['--replicaof', '127.0.0.1', `${primary.port}`] });
  await until('the replica', async () => (await replica.client.info()).includes('master_link_status:up'));
  const [dir, port] = [scratchFolder(), primary.port + 1];
  const lines = [`bind 127.0.0.1`, `port ${port}`, `dir ${dir}`, 'requirepass watch'];
  lines.push(
    `sentinel monitor calls 127.0.0.1 ${primary.port} 1`,
    'sentinel down-after-milliseconds calls 1000',
  );
  lines.push('sentinel failover-timeout calls 2000');
  writeFileSync(join(dir, 'sentinel.conf'), lines.join('\n'));
  const child = spawn(program, [join(dir, 'sentinel.conf')], { stdio: 'ignore' });
  const sentinel = new Redis({ host: '127.0.0.1', port, password: 'watch' }).on('error', () => {});
  onTestFinished(() => {
    sentinel.disconnect();
    child.kill('SIGKILL');
  });
  await until(
    'Sentinel to know it',
    async () => (await sentinel.call('sentinel', 'replicas', 'calls')).length,
  );

  // Nothing listens at the first address.
  const url = `redis+sentinel://127.0.0.1:${port + 1},127.0.0.1:${port}/calls?sentinelPassword=watch`;
  const { nodes } = await startCluster(2, ['--legs-per-worker=1'], { url });
  const events = await nodes[0].events();
  const room = await nodes[0].createRoom();
  const [alice, bob] = [await nodes[0].join(room), await nodes[1].join(room)];
  await primary.stop();
  await speak(alice, bob);
  for (const node of nodes) {
    await until(
      'it to store again',
      async () => (await node.metric('weir_state_write_failures_total')) > 0 && node.metric('weir_state_up'),
    );
  }
  await speak(await nodes[1].join(room), alice, bob);
  expect(Object.keys(await replica.owners())).toEqual([room]);
  expect(events.all.filter(({ type }) => ['node.lost', 'room.moved', 'leg.left'].includes(type))).toEqual([]);
}, 60_000);

test('a cluster on Valkey restores a secure leg after a crash, and takes over a dead node', async () => {
  const { nodes, named, others } = await startCluster(2, [], await startRedis({ name: 'valkey-server' }));
  const { id: room, node } = await nodes[0].post('/v1/rooms', { mode: 'sfu' });
  const owner = named(node);
  await owner.createLeg(room, { id: 'secure', offer: { security: 'sdes' } });
  await restartInPlace(owner, others(owner));
  expect(await owner.legIds(room)).toEqual(['secure']);
  const events = await others(owner)[0].events();
  await owner.kill();
  await events.next('room.moved', { room, from: node });
}, 60_000);
