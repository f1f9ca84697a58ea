import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { speak } from '../support/cluster.ts';
import { restartable } from '../support/restarts.ts';
import { startServer, until } from '../support/server.ts';

const args = ['--workers=2', '--legs-per-worker=1'];

test('a room on two workers survives their crash and kill -9, and its link closes with the last leg beyond it', async () => {
  const preload = fileURLToPath(new URL('../plane/crash-on-signal.cjs', import.meta.url));
  const weir = await restartable({ args, env: { NODE_OPTIONS: `--require ${JSON.stringify(preload)}` } });
  const room = await weir.createRoom();
  const [alice, bob] = [await weir.join(room), await weir.join(room)];
  expect([alice.leg.worker, bob.leg.worker].sort()).toEqual([0, 1]);
  const converse = () => Promise.all([speak(alice, bob), speak(bob, alice)]);
  await converse();

  const events = await weir.events();
  weir.process.child.kill('SIGUSR2');
  for (const worker of [0, 1]) await events.next('worker.replaced', { worker });
  await converse();
  await weir.restart();
  await converse();

  expect(await weir.metric('weir_cascade_links')).toBe(2);
  await weir.delete(`/v1/rooms/${room}/legs/${bob.leg.id}`);
  await until('the link to close', async () => (await weir.metric('weir_cascade_links')) === 0);
}, 120_000);

test('a mixer room stays on one worker', async () => {
  const weir = await startServer({ args: ['--workers=2', '--legs-per-worker=1'] });
  const room = await weir.createRoom({ mode: 'mixer' });
  const [alice, bob] = [await weir.join(room), await weir.join(room)];
  expect(alice.leg.worker).toBe(bob.leg.worker);
});

test('a room with no port for a link stays where it is', async () => {
  const weir = await startServer({ args, ports: 2 });
  const room = await weir.createRoom();
  const [alice, bob] = [await weir.join(room, { port: 'shared' }), await weir.join(room, { port: 'shared' })];
  expect(bob.leg.worker).toBe(alice.leg.worker);
  await speak(alice, bob);
  await until('the warning', () => weir.output.stderr.includes('could not spread'));
});
