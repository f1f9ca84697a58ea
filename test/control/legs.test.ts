import Value from 'typebox/value';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { EventSchema } from '../../src/control/events.ts';
import { LegSchema } from '../../src/control/schemas.ts';
import { LegStatsSchema } from '../../src/room/stats.ts';
import { readRtp, rtp } from '../support/packets.ts';
import { startServer, type TestServer, until } from '../support/server.ts';

let weir: TestServer;
beforeAll(async () => {
  weir = await startServer();
});
afterAll(() => weir.stop());

test('media crosses two legs, and replies, statistics and events match their schemas', async () => {
  const room = await weir.createRoom();
  const events = await weir.events(`?room=${room}`);
  const [alice, bob] = [await weir.join(room, { id: 'alice' }), await weir.join(room, { id: 'bob' })];
  expect(Value.Errors(LegSchema, alice.leg)).toEqual([]);
  const { port, rtcpPort } = alice.leg.local;
  expect(alice.leg.media).toMatchObject([
    { kind: 'audio', port, rtcpPort, codecs: [{ name: 'pcmu', payloadType: 0 }] },
  ]);

  for (const sequence of [1, 2, 3]) alice.send(rtp({ ssrc: 7, sequence, payload: Buffer.alloc(160) }));
  expect(readRtp((await bob.rtp.receive())[0]).ssrc).toBe(7);
  const stats = await weir.stats(room, 'alice');
  expect(Value.Errors(LegStatsSchema, stats)).toEqual([]);
  expect(stats.streams).toMatchObject([{ ssrc: 7 }]);

  await weir.delete(`/v1/rooms/${room}/legs/alice`);
  await events.next('stream.started', { leg: 'alice', ssrc: 7 });
  await events.next('leg.left', { leg: 'alice', reason: 'deleted' });
  expect(events.all.filter((event) => !Value.Check(EventSchema, event))).toEqual([]);
  expect((await weir.get(`/v1/rooms/${room}/legs`)).items).toEqual([bob.leg]);
});

test('an SSRC in a path is read in full, and one that the leg is not sent is a 404', async () => {
  const room = await weir.createRoom();
  const [alice, bob] = [await weir.join(room), await weir.join(room)];
  for (const sequence of [1, 2, 3]) alice.send(rtp({ ssrc: 0xffff_fffe, sequence }));
  await bob.rtp.receive();
  const statusOf = async (tail) =>
    (await weir.request('POST', `/v1/rooms/${room}/legs/${bob.leg.id}/routes/${tail}`)).status;
  expect(await statusOf('4294967294/pause')).toBe(204);
  expect(await weir.metric('weir_paused_routes')).toBe(1);
  expect(await statusOf('4294967294/resume')).toBe(204);
  expect(await weir.metric('weir_paused_routes')).toBe(0);
  expect(await statusOf('5/pause')).toBe(404);
  expect(await statusOf('4294967296/pause')).toBe(400);
});

test('concurrent changes to one leg lose none of each other', async () => {
  const room = await weir.createRoom();
  const { leg } = await weir.join(room);
  const path = `/v1/rooms/${room}/legs/${leg.id}`;
  const changes = [{ name: 'Ann' }, { mute: true }, { idleTimeout: 0 }];
  await Promise.all(changes.map((change) => weir.patch(path, change)));
  expect(await weir.get(path)).toEqual(Object.assign({}, leg, ...changes));
});

test('a destination is checked on a change too, and a refused change alters nothing', async () => {
  const room = await weir.createRoom();
  const { leg } = await weir.join(room);
  const path = `/v1/rooms/${room}/legs/${leg.id}`;
  // The second is outside Weir's range, but its RTCP port is inside.
  for (const port of [weir.ports.first, weir.ports.first - 1]) {
    const { body } = await weir.request('PATCH', path, { name: 'x', remote: { address: '127.0.0.1', port } });
    expect(body).toMatchObject({ status: 403, detail: expect.stringContaining("Weir's own media ports") });
  }
  expect(await weir.get(path)).toEqual(leg);
});

test.each([
  [{ codecs: ['pcmu', { name: 'opus', payloadType: 200 }] }, 'Field "codecs[1].payloadType" must be <= 127'],
  [{ codecs: ['pcmu'], mute: 'yes' }, 'Field "mute" must be true or false or an object'],
  [{ codecs: ['pcmu'], mute: { vdeo: true } }, 'Field "mute.vdeo" is not a known field'],
  [{ codecs: ['pcmu'], subscribe: 'none' }, 'Field "subscribe" must be "all" or an array'],
  [{ sdp: 'hello' }, 'line 1'],
])('%j is refused, naming the place', async (body, detail) => {
  const room = await weir.createRoom();
  const reply = await weir.request('POST', `/v1/rooms/${room}/legs`, body);
  expect(reply.body).toMatchObject({ status: 400, detail: expect.stringContaining(detail) });
  expect((await weir.get(`/v1/rooms/${room}`)).legCount).toBe(0);
});

test('an idle leg expires, and then its empty room', async () => {
  const room = await weir.createRoom();
  const events = await weir.events(`?room=${room}`);
  await weir.join(room, { idleTimeout: 1 });
  await weir.patch(`/v1/rooms/${room}`, { emptyTimeout: 0.05 });
  await events.next('room.closed', { reason: 'empty' });
  expect(events.all.slice(-2)).toMatchObject([{ type: 'leg.left', reason: 'idle' }, { type: 'room.closed' }]);
});

test('running out of ports is a 503 that keeps neither the id nor a port', async () => {
  const small = await startServer({ ports: 4 });
  const room = await small.createRoom();
  const twoPairs = await small.request('POST', `/v1/rooms/${room}/legs`, {
    id: 'a',
    codecs: ['pcmu', 'vp8'],
  });
  expect(twoPairs.status).toBe(503);
  const retry = () => small.request('POST', `/v1/rooms/${room}/legs`, { id: 'a', codecs: ['pcmu'] });
  await until('the one pair to be granted', async () => (await retry()).status === 201);
  expect((await retry()).status).toBe(409);
});

test('leg limits hold for a room, and across rooms against a burst', async () => {
  const small = await startServer({ args: ['--max-legs=2', '--max-legs-per-room=1'] });
  const rooms = await Promise.all([1, 2, 3, 4].map(() => small.createRoom()));
  const add = (room) => small.request('POST', `/v1/rooms/${room}/legs`, { codecs: ['pcmu'] });
  await add(rooms[0]);
  expect((await add(rooms[0])).body.detail).toContain('--max-legs-per-room');
  expect((await Promise.all(rooms.slice(1).map(add))).map(({ status }) => status).sort()).toEqual([
    201, 503, 503,
  ]);
  await small.delete(`/v1/rooms/${rooms[0]}`);
  expect((await add(await small.createRoom())).status).toBe(201);
});

test("a leg's key shows only in its own SDP, and never in the log", async () => {
  const room = await weir.createRoom();
  const { id } = await weir.createLeg(room, { offer: { security: 'sdes' } });
  const { sdp, ...rest } = await weir.get(`/v1/rooms/${room}/legs/${id}`);
  const [, key] = /inline:([\w+/=]+)/.exec(sdp);
  await until('the leg to be logged', () => weir.output.stderr.includes(id));
  expect(JSON.stringify([rest, await weir.stats(room, id)]) + weir.output.stderr).not.toContain(key);
});
