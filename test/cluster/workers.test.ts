import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { speak } from '../support/cluster.ts';
import { webRtcOffer } from '../support/guest.ts';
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

test('what a link cannot carry stays on one worker: a mix, and data channels', async () => {
  const weir = await startServer({ args });
  const mixer = await weir.createRoom({ mode: 'mixer' });
  expect((await weir.join(mixer)).leg.worker).toBe((await weir.join(mixer)).leg.worker);

  const plain = webRtcOffer('sendrecv');
  const transport = plain.split('\r\n').filter((line) => /^a=(ice-|fingerprint|setup)/.test(line));
  const application = [
    'm=application 9 UDP/DTLS/SCTP webrtc-datachannel',
    'a=mid:1',
    'a=sctp-port:5000',
    ...transport,
    '',
  ];
  const withData = plain.replace('BUNDLE 0', 'BUNDLE 0 1') + application.join('\r\n');
  const room = await weir.createRoom({ mode: 'sfu' });
  const legs = [];
  for (const sdp of [withData, withData, plain]) legs.push(await weir.createLeg(room, { sdp }));
  expect(legs.map(({ worker }) => worker === legs[0].worker)).toEqual([true, true, false]);
  const offered = await weir.createLeg(room, { offer: { security: 'webrtc', data: true } });
  expect(offered.worker).toBe(legs[0].worker);
  const change = await weir.request('PATCH', `/v1/rooms/${room}/legs/${legs[2].id}`, { sdp: withData });
  expect([change.status, change.body.detail]).toEqual([409, expect.stringContaining('data channels')]);
});

test('a room with no port for a link stays where it is', async () => {
  const weir = await startServer({ args, ports: 2 });
  const room = await weir.createRoom();
  const [alice, bob] = [await weir.join(room, { port: 'shared' }), await weir.join(room, { port: 'shared' })];
  expect(bob.leg.worker).toBe(alice.leg.worker);
  await speak(alice, bob);
  await until('the warning', () => weir.output.stderr.includes('could not spread'));
});
