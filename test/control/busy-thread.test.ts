import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { keysOf } from '../../src/storage/redis/scripts.ts';
import { restartable, scratchFolder, startRedis } from '../support/restarts.ts';
import { until } from '../support/server.ts';

/** At SIGUSR2, blocks the control thread for longer than a lease, without using the CPU. */
const STALL = `process.on('SIGUSR2', () => {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 7000);
  console.log('unblocked');
});`;

test('a node keeps its lease and its legs while its control thread is blocked', async () => {
  const redis = await startRedis();
  const preload = join(scratchFolder(), 'stall.cjs');
  writeFileSync(preload, STALL);
  const weir = await restartable({ state: redis.url, env: { NODE_OPTIONS: `--require "${preload}"` } });
  const room = await weir.createRoom();
  const { leg } = await weir.join(room);
  const { lease } = keysOf(`127.0.0.1:${weir.ports.first}`);

  weir.process.child.kill('SIGUSR2');
  while (!weir.process.output.stdout.includes('unblocked')) {
    expect(await redis.client.exists(lease)).toBe(1);
    await sleep(100);
  }
  await until('changes to be taken', () => weir.createRoom().catch(() => false));
  expect(await weir.legIds(room)).toEqual([leg.id]);
});
