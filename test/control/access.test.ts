import { once } from 'node:events';
import { get } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import WebSocket from 'ws';
import { resolveSettings } from '../../src/control/settings.ts';
import { connectGuest, webRtcOffer } from '../support/guest.ts';
import { restartable, startRedis } from '../support/restarts.ts';
import { apiClient, startServer, until } from '../support/server.ts';
import { SrtpEndpoint } from '../support/srtp-endpoint.ts';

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

test('the read token opens only reads, and no route of any node shows it SDP or a key', async () => {
  const { url: state } = await startRedis();
  const args = ['--token=control', '--read-token=reader', '--leg-metrics', '--drain-timeout=100'];
  const nodes = await Promise.all([0, 1].map(() => restartable({ state, args })));
  onTestFinished(() => Promise.all(nodes.map((node) => node.kill())));
  const weir = apiClient(nodes[0].url, 'control');
  const { node } = await weir.post('/v1/rooms', { id: 'room', mode: 'sfu' });
  const endpoint = new SrtpEndpoint();
  const sdes = ['v=0', 'o=- 1 1 IN IP4 127.0.0.1', 's=-', 'c=IN IP4 127.0.0.1', 't=0 0'];
  const legs = {
    answered: { sdp: [...sdes, 'm=audio 5004 RTP/SAVP 0', `a=${endpoint.crypto}`, ''].join('\r\n') },
    offered: { offer: { security: 'sdes' } },
    webrtc: { sdp: webRtcOffer('sendrecv') },
  };
  for (const [id, leg] of Object.entries(legs)) await weir.createLeg('room', { id, ...leg });
  const listLegs = async () => (await weir.get('/v1/rooms/room/legs')).items;
  const { paths } = await weir.get('/openapi.json');

  async function walk(url: string) {
    const items = await listLegs();
    const known = JSON.stringify([legs, items]).matchAll(/(?:inline|ice-pwd):([\w+/]+)/g);
    const secrets = [...new Set([...known].map(([, secret]) => secret))];
    expect(secrets.length).toBeGreaterThanOrEqual(5);
    const opened = new Set();
    for (const [route, methods] of Object.entries(paths)) {
      const targets = new Set(items.map(({ id }) => route.replace('{leg}', id).replace(/[{}]/g, '')));
      for (const [method, { operationId, security }] of Object.entries(methods)) {
        for (const path of targets) {
          const init = { method: method.toUpperCase(), headers: { authorization: 'Bearer reader' } };
          const reply = await fetch(url + path, init);
          const text = await reply.text();
          expect(
            ['v=0', ...secrets].filter((secret) => text.includes(secret)),
            operationId,
          ).toEqual([]);
          if (security?.length === 0) continue;
          if (reply.status === 200) opened.add(operationId);
          else expect([401, 403], operationId).toContain(reply.status);
        }
      }
    }
    expect([...opened].sort().join(' ')).toBe(
      'getLeg getLegStats getMetrics getRoom listLegs listNodes listRooms',
    );
    const withoutSdp = JSON.parse(JSON.stringify(items), (key, value) => (key === 'sdp' ? undefined : value));
    expect((await apiClient(url, 'reader').get('/v1/rooms/room/legs')).items).toEqual(withoutSdp);
    expect(await openEvents(url, [], { headers: { authorization: 'Bearer reader' } })).toContain('403');
    expect(await openEvents(url, ['weir', `bearer.${btoa('reader')}`])).toContain('403');
    const guest = await connectGuest(url, 'room');
    guest.send('join', { token: 'reader' });
    expect(await guest.next('closed')).toMatchObject({ code: 'unauthorized' });
  }

  await until('the nodes to meet', async () => {
    const lists = await Promise.all(nodes.map(({ url }) => apiClient(url, 'control').get('/v1/nodes')));
    return lists.every(({ items }) => items.filter(({ reachable }) => reachable).length === 2);
  });
  for (const { url } of nodes) await walk(url);
  const owner = nodes.find(({ ports }) => node.endsWith(`:${ports.first}`));
  await apiClient(owner.url, 'control').post('/v1/drain');
  await until('the moves', async () =>
    (await listLegs()).every(({ kind, moving }) => (kind === 'sdes' ? moving?.sdp : moving)),
  );
  for (const { url } of nodes) await walk(url);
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
