import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { dividePorts } from '../../src/plane/ports.ts';
import { speak } from '../support/cluster.ts';
import { startServer, until } from '../support/server.ts';

const preload = fileURLToPath(new URL('./crash-on-signal.cjs', import.meta.url));
const env = { NODE_OPTIONS: `--require ${JSON.stringify(preload)}` };

test.each(['--native', '--no-native'])(
  'a call carries on through a crash, on its ports (%s)',
  async (flag) => {
    const weir = await startServer({ env, args: [flag] });
    const events = await weir.events();
    const room = await weir.createRoom();
    // Leaves a gap, so that taking the first free ports would not give the same ones.
    const { leg: gap } = await weir.join(room);
    const [alice, bob] = [await weir.join(room), await weir.join(room, { port: 'shared' })];
    await weir.delete(`/v1/rooms/${room}/legs/${gap.id}`);
    await speak(alice, bob);
    alice.send(Buffer.from([0x80]));
    const drops = await until('the drop', () => weir.metric('weir_dropped_packets_total'));

    weir.child.kill('SIGUSR2');
    expect(await events.next('worker.crashed')).toMatchObject({ rooms: [room], detail: 'planted bug' });
    expect(await events.next('worker.replaced')).toMatchObject({ worker: 0, rooms: [room] });
    await speak(alice, bob);
    const renamed = await weir.patch(`/v1/rooms/${room}/legs/${alice.leg.id}`, { name: 'Alice' });
    expect(renamed.local).toEqual(alice.leg.local);
    expect(await weir.metric('weir_dropped_packets_total')).toBeGreaterThanOrEqual(drops);
    expect(await weir.metric('weir_worker_crashes_total')).toBe(1);
    expect((await weir.get('/readyz')).status).toBe('ready');
    expect(weir.output.stderr).toContain('planted bug');
  },
);

test('a worker that hangs is replaced, and one that is only quiet is not', async () => {
  const args = ['--no-overload-protection'];
  const quiet = await startServer({ args });
  const weir = await startServer({ args, env: { ...env, PLANTED_BUG: 'hang' } });
  const events = await weir.events();
  const room = await weir.createRoom();
  const [alice, bob] = [await weir.join(room), await weir.join(room)];
  await speak(alice, bob);

  weir.child.kill('SIGUSR2');
  const stats = `/v1/rooms/${room}/legs/${bob.leg.id}/stats`;
  await until('a call to be given up', async () => (await weir.request('GET', stats)).status === 503);
  expect(await events.next('worker.crashed')).toMatchObject({ detail: 'The thread hung for 10 s.' });
  await events.next('worker.replaced');
  await speak(alice, bob);
  expect(await quiet.metric('weir_worker_crashes_total')).toBe(0);
});

test('a crash loop backs off; meanwhile Weir is not ready, and rooms can still be closed', async () => {
  const weir = await startServer({ env });
  const events = await weir.events();
  const room = await weir.createRoom();
  for (let crash = 0; crash < 4; crash++) {
    weir.child.kill('SIGUSR2');
    await events.next('worker.replaced');
  }
  weir.child.kill('SIGUSR2');
  await until('/readyz to fail', async () => (await weir.request('GET', '/readyz')).status === 503);
  await weir.delete(`/v1/rooms/${room}`);
  expect((await events.next('worker.replaced')).rooms).toEqual([]);
  const { code, stderr } = await weir.stop();
  expect([...stderr.matchAll(/replacing it in (\d+)/g)].map(([, ms]) => +ms)).toEqual([
    0, 250, 500, 1000, 2000,
  ]);
  expect(code).toBe(0);
}, 60_000);

test('rooms do not pile up on one idle worker', async () => {
  const weir = await startServer({ args: ['--workers=2'] });
  await Promise.all(Array.from({ length: 40 }, () => weir.createRoom()));
  const { items } = await weir.get('/v1/rooms');
  expect(new Set(items.map(({ worker }) => worker))).toEqual(new Set([0, 1]));
});

test("workers' ports cover the range once, and no cut splits a pair", () => {
  expect(dividePorts({ first: 100, last: 119 }, 3)).toEqual([
    { sharedPort: 100, ownPorts: { first: 103, last: 107 } },
    { sharedPort: 101, ownPorts: { first: 108, last: 113 } },
    { sharedPort: 102, ownPorts: { first: 114, last: 119 } },
  ]);
  for (const { ownPorts } of dividePorts({ first: 101, last: 102 }, 2)) {
    expect(ownPorts).toEqual({ first: 103, last: 102 });
  }
});
