import { createHmac } from 'node:crypto';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { newSecret } from '../../src/control/joining/leg-secrets.ts';
import { connectGuest, joinGuest, webRtcOffer } from '../support/guest.ts';
import { restartable, startRedis } from '../support/restarts.ts';
import { apiClient, startServer, type TestServer, until } from '../support/server.ts';

const SECRET = 'the secret of the application, of 32 bytes or more';
const FALLBACK = 'the secret that the application had before';
const ALLOW = ['publish', 'watch'];

/** Signs as RFC 7515 §3.1 describes, without the library that verifies. */
function jwt(claims, { secret = SECRET, alg = 'HS256' } = {}) {
  const all = { allow: ALLOW, exp: Math.floor(Date.now() / 1000) + 600, ...claims };
  const input = [{ alg, typ: 'JWT' }, all]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
  return `${input}.${
    alg === 'none'
      ? ''
      : createHmac(`sha${alg.slice(2)}`, secret)
          .update(input)
          .digest('base64url')
  }`;
}

const whep = (url: string, room: string, token: string) =>
  apiClient(url, token).request('POST', `/whep/${room}`, webRtcOffer('recvonly'), {
    'content-type': 'application/sdp',
  });

let weir: TestServer;
beforeAll(async () => {
  weir = await startServer({
    token: 'control',
    env: { WEIR_JOIN_SECRET: SECRET, WEIR_FALLBACK_JOIN_SECRET: FALLBACK },
  });
});
afterAll(() => weir.stop());

test("an application's JWT joins by signalling and WHEP, with its name and sub, and opens no more", async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const token = jwt({ room, name: 'Ada', sub: 'user-1', iss: 'app' });
  const { id } = await joinGuest(weir.url, room, { token, name: 'Other' });
  expect(await weir.get(`/v1/rooms/${room}/legs/${id}`)).toMatchObject({ name: 'Ada', sub: 'user-1' });
  expect((await whep(weir.url, room, jwt({ room }, { secret: FALLBACK }))).status).toBe(201);
  expect((await apiClient(weir.url, token).request('GET', `/v1/rooms/${room}`)).status).toBe(401);
});

test.each([
  [{}, { secret: 'another' }, 401, 'is not valid'],
  [{}, { alg: 'none' }, 401, 'is not valid'],
  [{}, { alg: 'HS512' }, 401, 'is not valid'],
  [{ exp: Math.floor(Date.now() / 1000) - 1 }, {}, 401, 'has expired'],
  [{ exp: undefined }, {}, 401, '"exp" is required'],
  [{ exp: 'never' }, {}, 401, '"exp"'],
  [{ nbf: 2 ** 32 }, {}, 401, '"nbf"'],
  [{ allow: 'watch' }, {}, 401, '"allow" must be an array'],
  [{ sub: 7 }, {}, 401, '"sub" must be a string'],
  [{ room: 'another' }, {}, 403, 'another room'],
  [{ allow: ['publish'] }, {}, 403, 'watching'],
])('a JWT with %j, signed with %j, is refused with the cause', async (claims, signing, status, detail) => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const { body } = await whep(weir.url, room, jwt({ room, ...claims }, signing));
  expect(body).toMatchObject({ status, detail: expect.stringContaining(detail) });
});

test('an expired JWT still resumes its leg', async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const { id, welcome } = await joinGuest(weir.url, room, { token: jwt({ room }) });
  const again = await connectGuest(weir.url, room);
  again.send('join', { token: jwt({ room, exp: 1 }), resume: welcome.secret });
  expect(await again.next('welcome')).toMatchObject({ id });
});

test('a ban removes every leg of a user, and refuses their tokens, old and new, until it is lifted', async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const token = jwt({ room, sub: 'rude' });
  const join = (token) => joinGuest(weir.url, room, { token });
  const [first, second, other] = [
    await join(token),
    await join(token),
    await join(jwt({ room, sub: 'polite' })),
  ];
  const halfIn = await connectGuest(weir.url, room);
  halfIn.send('join', { token });
  await halfIn.next('welcome');

  await weir.delete(`/v1/rooms/${room}/legs/${first.id}?ban=true`);
  for (const guest of [first, second]) expect(await guest.next('closed')).toMatchObject({ code: 'removed' });
  halfIn.send('offer', { sdp: webRtcOffer('sendrecv') });
  expect(await halfIn.next('closed')).toMatchObject({ code: 'forbidden' });
  const minted = await weir.post(`/v1/rooms/${room}/tokens`, { allow: ALLOW, sub: 'rude' });
  for (const each of [token, minted.token]) expect((await whep(weir.url, room, each)).status).toBe(403);
  expect((await weir.get(`/v1/rooms/${room}/legs`)).items).toMatchObject([{ id: other.id }]);
  expect(await weir.metric('weir_join_denials_total', { reason: 'banned' })).toBe(3);

  await weir.patch(`/v1/rooms/${room}`, { banned: [] });
  await join(token);
});

test('bans that are made together all stand, and a leg with no sub cannot be banned', async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const ban = (id) => weir.request('DELETE', `/v1/rooms/${room}/legs/${id}?ban=true`);
  const guests = await Promise.all(
    [...'abc'].map((sub) => joinGuest(weir.url, room, { token: jwt({ room, sub }) })),
  );
  await Promise.all(guests.map(({ id }) => ban(id)));
  expect((await weir.get(`/v1/rooms/${room}`)).banned.sort()).toEqual([...'abc']);
  const { leg } = await weir.join(room);
  expect((await ban(leg.id)).status).toBe(409);
  expect((await weir.get(`/v1/rooms/${room}`)).legCount).toBe(1);
});

test('the token is replaced with no leg lost, and the ban of a token with no sub outlives the restarts', async () => {
  const server = await restartable({ args: ['--token=old'] });
  const [old, fresh] = ['old', 'new'].map((token) => apiClient(server.url, token));
  const room = await old.createRoom({ mode: 'sfu' });
  const mint = async (api, name) =>
    (await api.post(`/v1/rooms/${room}/tokens`, { allow: ALLOW, name })).token;
  const [kept, banned] = [await mint(old, 'kept'), await mint(old, 'banned')];
  const guest = await joinGuest(server.url, room, { token: kept });
  await old.delete(
    `/v1/rooms/${room}/legs/${(await joinGuest(server.url, room, { token: banned })).id}?ban=true`,
  );

  await server.restart('--token=new', '--fallback-token=old');
  const resumed = await connectGuest(server.url, room);
  resumed.send('join', { token: kept, resume: guest.welcome.secret });
  expect(await resumed.next('welcome')).toMatchObject({ id: guest.id });
  expect((await whep(server.url, room, banned)).status).toBe(403);
  // The fallback token verifies and never signs, so what it mints outlives it.
  const later = await mint(old, 'later');

  await server.restart('--token=new');
  expect((await old.request('GET', '/v1/rooms')).status).toBe(401);
  expect((await whep(server.url, room, kept)).status).toBe(401);
  expect((await whep(server.url, room, later)).status).toBe(201);
  await until('the first leg', () => fresh.get(`/v1/rooms/${room}/legs/${guest.id}`));
});

test.each([
  { what: 'state secret', main: 'state-secret', fixed: [] },
  { what: 'token', main: 'token', fixed: ['--state-secret=stays as it is all along'] },
  { what: 'join secret', main: 'join-secret', fixed: ['--state-secret=stays as it is all along'] },
])(
  'guests get back in while the $what is replaced, and after',
  async ({ main, fixed }) => {
    const [old, fresh] = ['the-old-secret-of-32-bytes-or-more', 'the-new-secret-of-32-bytes-or-more'];
    const server = await restartable({
      state: (await startRedis()).url,
      args: [...fixed, `--${main}=${old}`],
    });
    const api = apiClient(server.url, old);
    const room = await api.createRoom({ mode: 'sfu' });
    const mint = async (allow) =>
      main === 'join-secret'
        ? jwt({ room, allow }, { secret: old })
        : (await api.post(`/v1/rooms/${room}/tokens`, { allow })).token;
    const [token, wider] = [await mint(['watch']), await mint(ALLOW)];
    const session = (await whep(server.url, room, token)).headers.get('location');
    const guest = await connectGuest(server.url, room);
    guest.send('join', { token });
    const { id, secret } = await guest.next('welcome');
    guest.send('offer', { sdp: webRtcOffer('recvonly') });
    await guest.next('answer');
    const resume = async (fields, reply) => {
      const socket = await connectGuest(server.url, room);
      socket.send('join', fields);
      return socket.next(reply);
    };

    await server.restart(`--${main}=${fresh}`, `--fallback-${main}=${old}`);
    expect(await resume({ token, resume: secret }, 'welcome')).toMatchObject({ id });
    expect((await whep(server.url, room, token)).status).toBe(201);

    await server.restart(`--${main}=${fresh}`);
    expect(await resume({ token, resume: secret }, 'welcome')).toMatchObject({ id, allow: ['watch'] });
    for (const fields of [{ token }, { token: wider, resume: secret }, { token, resume: newSecret(token) }])
      expect(await resume(fields, 'closed')).toMatchObject({ code: 'unauthorized' });
    expect((await whep(server.url, room, token)).status).toBe(401);
    expect((await apiClient(server.url, wider).request('DELETE', session)).status).toBe(401);
    expect((await apiClient(server.url, token).request('DELETE', session)).status).toBe(200);
  },
  60_000,
);

test('nodes at different steps of replacing the token serve one another, and its stored calls survive', async () => {
  const { url: state } = await startRedis();
  const first = await restartable({ state, args: ['--token=old', '--fallback-token=new'] });
  const room = await apiClient(first.url, 'old').createRoom({ mode: 'sfu' });
  const { token } = await apiClient(first.url, 'new').post(`/v1/rooms/${room}/tokens`, { allow: ALLOW });
  await whep(first.url, room, token);
  await first.restart('--token=new', '--fallback-token=old');
  expect(await apiClient(first.url, 'new').get(`/v1/rooms/${room}`)).toMatchObject({ legCount: 1 });
  const second = await restartable({ state, args: ['--token=old', '--fallback-token=new'] });
  await until(
    'a leg by way of the other node',
    async () => (await whep(second.url, room, token)).status === 201,
  );
});
