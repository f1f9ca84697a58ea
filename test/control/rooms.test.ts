import Value from 'typebox/value';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { RoomSchema } from '../../src/control/schemas.ts';
import { startServer, type TestServer } from '../support/server.ts';

let weir: TestServer;
beforeAll(async () => {
  weir = await startServer({ args: ['--max-body-bytes=2000'] });
});
afterAll(() => weir.stop());

test('a room is created, changed and closed, with an event for each', async () => {
  const events = await weir.events('?room=life');
  await weir.createRoom();
  const created = await weir.request('POST', '/v1/rooms', { id: 'life', mode: 'translator', rtcpHold: 10 });
  expect(created.status).toBe(201);
  expect(Value.Errors(RoomSchema, created.body)).toEqual([]);
  const path = created.headers.get('location');
  await weir.patch(path, { dscp: { audio: 0 } });
  expect(await weir.get(path)).toMatchObject({ id: 'life', rtcpHold: 10, dscp: { audio: 0 }, legCount: 0 });
  expect((await weir.request('DELETE', path)).status).toBe(204);
  expect((await weir.request('GET', path)).body).toEqual({
    title: 'Not Found',
    status: 404,
    detail: 'There is no room "life".',
  });
  await events.next('room.closed', { reason: 'deleted' });
  expect(events.all.map(({ type }) => type)).toEqual(['room.created', 'room.updated', 'room.closed']);
});

test('the longest id is still found when a client escapes it', async () => {
  const id = await weir.createRoom({ id: `a${'@'.repeat(63)}` });
  expect((await weir.get(`/v1/rooms/${encodeURIComponent(id)}`)).id).toBe(id);
});

test('only one of several racing requests gets an id', async () => {
  const create = () => weir.request('POST', '/v1/rooms', { id: 'race', mode: 'translator' });
  const replies = await Promise.all([create(), create(), create()]);
  expect(replies.map(({ status }) => status).sort()).toEqual([201, 409, 409]);
});

test('paging skips nothing when a listed room is deleted between pages', async () => {
  for (const id of ['z3', 'z1', 'z2']) await weir.createRoom({ id });
  const first = await weir.get('/v1/rooms?limit=2&after=z');
  expect(first.items.map(({ id }) => id)).toEqual(['z1', 'z2']);
  await weir.delete('/v1/rooms/z2');
  expect(await weir.get(`/v1/rooms?limit=2&after=${first.next}`)).toEqual({
    items: [expect.objectContaining({ id: 'z3' })],
  });
});

test('an empty room expires, but not one with no timeout or a very long one', async () => {
  const events = await weir.events();
  const kept = [await weir.createRoom({ emptyTimeout: 0 }), await weir.createRoom({ emptyTimeout: 1e7 })];
  const room = await weir.createRoom({ emptyTimeout: 0.1 });
  await events.next('room.closed', { room, reason: 'empty' });
  for (const id of kept) expect((await weir.get(`/v1/rooms/${id}`)).id).toBe(id);
});

test('the room limit holds against a burst, and frees up again', async () => {
  const small = await startServer({ args: ['--max-rooms=2'] });
  const replies = await Promise.all(
    [1, 2, 3, 4].map(() => small.request('POST', '/v1/rooms', { mode: 'translator' })),
  );
  replies.sort((a, b) => a.status - b.status);
  expect(replies.map(({ status }) => status)).toEqual([201, 201, 503, 503]);
  expect(replies[3].body.detail).toContain('--max-rooms');
  await small.delete(`/v1/rooms/${replies[0].body.id}`);
  await small.createRoom();
});

describe('bad input is a problem that names the cause', () => {
  const mode = 'translator';
  test.each([
    [{}, 400, 'Field "mode" is required'],
    [{ mode: 'relay' }, 400, 'Field "mode" must be "translator"'],
    [{ mode, colour: 1 }, 400, 'Field "colour" is not a known field'],
    [{ mode, id: 7 }, 400, 'Field "id" must be a string'],
    [{ mode, id: '../x' }, 400, 'Field "id" must match'],
    [{ mode, rtcpHold: '5' }, 400, 'Field "rtcpHold" must be a number'],
    [{ mode, dscp: { audio: 64 } }, 400, 'Field "dscp.audio" must be <= 63'],
    ['{"mode":"translator","__proto__":{}}', 400, 'Field "__proto__" is not a known field'],
    ['{\n"mode": "translator",\n}', 400, 'not valid JSON at line 3'],
    ['[]', 400, 'The body must be an object'],
    ['', 400, 'The body must be an object'],
    [Buffer.from('{"id":"\xe9"}', 'latin1'), 400, 'not UTF-8'],
    [{ mode, id: 'x'.repeat(2000) }, 413, '2000 bytes'],
  ])('body %#', async (body, status, detail) => {
    const reply = await weir.request('POST', '/v1/rooms', body);
    expect(reply.headers.get('content-type')).toContain('application/problem+json');
    expect(reply.body).toMatchObject({ status, detail: expect.stringContaining(detail) });
    expect(reply.status).toBe(status);
  });

  test.each([
    ['/v1/rooms?limit=1.5', 400, 'Query parameter "limit" must be an integer'],
    ['/v1/rooms?page=2', 400, 'Query parameter "page" is not a known field'],
    ['/v1/rooms/%zz', 400, '%zz'],
    ['/v2/rooms', 404, 'no route GET /v2/rooms'],
    ['/v1/events', 426, 'WebSocket'],
  ])('GET %s', async (path, status, detail) => {
    expect((await weir.request('GET', path)).body).toMatchObject({
      status,
      detail: expect.stringContaining(detail),
    });
  });

  test('a form post is told which content type to use', async () => {
    const reply = await weir.request('POST', '/v1/rooms', '{}', { 'content-type': 'text/plain' });
    expect(reply.body).toMatchObject({ status: 415, detail: expect.stringContaining('application/json') });
  });
});
