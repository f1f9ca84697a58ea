import { expect, test } from 'vitest';
import { parseRtcp } from '../../src/wire/rtcp/compound.ts';
import { rtp } from '../support/packets.ts';
import { restartable } from '../support/restarts.ts';
import { until } from '../support/server.ts';

const unready = (weir) =>
  until('/readyz to fail', async () => (await weir.request('GET', '/readyz')).status === 503);

test('SIGTERM refuses new rooms and lets a call finish; its room comes back empty', async () => {
  const weir = await restartable({ args: ['--drain-timeout=600'] });
  const room = await weir.createRoom();
  const alice = await weir.join(room);
  weir.process.child.kill('SIGTERM');
  await unready(weir);
  expect(await weir.request('POST', '/v1/rooms', { mode: 'sfu' })).toMatchObject({
    status: 503,
    body: { detail: expect.stringContaining('draining') },
  });
  const bob = await weir.join(room);
  alice.send(rtp());
  await bob.rtp.receive();

  for (const { leg } of [alice, bob]) await weir.delete(`/v1/rooms/${room}/legs/${leg.id}`);
  expect((await weir.process.exited).code).toBe(0);
  await weir.start();
  expect((await weir.get('/v1/rooms')).items).toMatchObject([{ id: room, legCount: 0 }]);
  expect((await weir.post('/v1/drain')).legs).toBe(0);
  expect((await weir.process.exited).code).toBe(0);
});

test.each([
  ['the deadline', 1, () => {}],
  ['Ctrl-C', 600, (child) => child.kill('SIGINT')],
])('%s ends a drain with a BYE, and the legs do not come back', async (_, seconds, end) => {
  const weir = await restartable({ args: [`--drain-timeout=${seconds}`] });
  const room = await weir.createRoom();
  const [alice, bob] = [await weir.join(room), await weir.join(room)];
  alice.send(rtp());
  await bob.rtp.receive();
  expect(await weir.request('POST', '/v1/drain')).toMatchObject({ status: 202, body: { legs: 2 } });
  end(weir.process.child);
  expect((await weir.process.exited).code).toBe(0);
  const packets = () => bob.rtcp.received.flatMap((datagram) => parseRtcp(datagram).packets);
  await until('a BYE', () => packets().some(({ type }) => type === 'bye'));
  await weir.start();
  expect(await weir.legIds(room)).toEqual([]);
});
