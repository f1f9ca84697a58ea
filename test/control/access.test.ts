import { once } from 'node:events';
import { get } from 'node:http';
import { expect, test } from 'vitest';
import WebSocket from 'ws';
import { resolveSettings } from '../../src/control/settings.ts';
import { apiClient, startServer } from '../support/server.ts';

/** `fetch` will not send a Host of our choosing. */
async function statusOf(url: string, headers: Record<string, string>) {
  const [response] = await once(get(url, { headers, agent: false }), 'response');
  return response.resume().statusCode;
}

function openEvents(url: string, protocols: string[], options = {}) {
  const socket = new WebSocket(`${url.replace('http', 'ws')}/v1/events`, protocols, options);
  return once(socket, 'open').then(
    () => socket.protocol,
    (error) => error.message,
  );
}

test('with a token, only probes and documentation are open, and the token is never logged', async () => {
  const token = 's3cret/+=';
  const weir = await startServer({ token, args: ['--log-level=debug'] });
  for (const stranger of [apiClient(weir.url), apiClient(weir.url, 'wrong')]) {
    for (const path of ['/v1/rooms', '/%761/rooms', '/v1/events', '/metrics', '/docs/../v1/rooms']) {
      const { status, headers } = await stranger.request('GET', path);
      expect([path, status, headers.get('www-authenticate')]).toEqual([path, 401, 'Bearer']);
    }
    for (const path of ['/healthz', '/readyz', '/openapi.json', '/docs']) await stranger.get(path);
  }
  await weir.createRoom();

  const encoded = Buffer.from(token).toString('base64url');
  expect(await openEvents(weir.url, [`bearer.${encoded}`, 'weir'])).toBe('weir');
  expect(await openEvents(weir.url, ['weir', 'bearer.d3Jvbmc'])).toContain('401');
  expect(await openEvents(weir.url, [])).toContain('401');

  const { stdout, stderr } = await weir.stop();
  expect(stderr).toContain('createRoom');
  for (const secret of [token, encoded]) expect(stdout + stderr).not.toContain(secret);
});

test("without a token, another site's page cannot reach the API", async () => {
  const { url } = await startServer();
  const rooms = `${url}/v1/rooms`;
  for (const host of ['localhost:1', '[::1]:1', '127.0.0.1'])
    expect(await statusOf(rooms, { host })).toBe(200);
  for (const host of ['example.com', '127.0.0.1.example.com', 'localhost@example.com']) {
    expect(await statusOf(rooms, { host })).toBe(403);
  }
  expect(await statusOf(rooms, { origin: url })).toBe(200);
  for (const origin of ['https://example.com', 'null', 'http://127.0.0.1:1']) {
    expect(await statusOf(rooms, { origin })).toBe(403);
  }
  expect(await openEvents(url, [], { origin: 'https://example.com' })).toContain('403');
});

test('the read token opens reads without their SDP, and no other operation', async () => {
  const weir = await startServer({ token: 'control', args: ['--read-token=reader'] });
  const reader = apiClient(weir.url, 'reader');
  await weir.createRoom({ id: 'room' });
  const { sdp } = await weir.createLeg('room', { id: 'leg', offer: { security: 'sdes' } });
  const [, key] = /inline:([\w+/]+)/.exec(sdp);

  const opened = [];
  for (const [route, methods] of Object.entries((await weir.get('/openapi.json')).paths)) {
    for (const [method, { operationId, security }] of Object.entries(methods)) {
      if (security?.length === 0) continue;
      const init = { method: method.toUpperCase(), headers: { authorization: 'Bearer reader' } };
      const reply = await fetch(weir.url + route.replace(/[{}]/g, ''), init);
      if (reply.status === 200) opened.push(operationId);
      else expect([401, 403], operationId).toContain(reply.status);
      expect(await reply.text()).not.toContain(key);
    }
  }
  expect(opened.sort().join(' ')).toBe('getLeg getLegStats getMetrics getRoom listLegs listNodes listRooms');
  const { sdp: _, ...rest } = await weir.get('/v1/rooms/room/legs/leg');
  expect(await reader.get('/v1/rooms/room/legs/leg')).toEqual(rest);
  expect(await openEvents(weir.url, [], { headers: { authorization: 'Bearer reader' } })).toContain('403');
});

test.each([
  [{ readToken: 'reader' }, /^token is required with a read token/],
  [{ token: 'same', readToken: 'same' }, /^readToken must differ/],
  [{ token: 'one', fallbackToken: 'two words' }, /^fallbackToken must be .* printable/],
  [{ joinSecret: 'short' }, /^joinSecret must not have fewer than 16/],
  [{ tlsCert: 'cert.pem' }, /^tlsKey is required/],
  [{ webhook: 'http://127.0.0.1/' }, /^webhookSecret is required/],
  [{ webhook: 'http://127.0.0.1/', webhookSecret: 'not a key' }, /^webhookSecret must be whsec_/],
  [{ webhook: '127.0.0.1/hook', webhookSecret: `whsec_${'A'.repeat(32)}` }, /^webhook must be an http/],
])('%j stops the start with the cause', (options, problem) => {
  expect(() => resolveSettings(options)).toThrow(problem);
});
