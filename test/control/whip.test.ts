import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { webRtcOffer } from '../support/guest.ts';
import { apiClient, startServer, type TestServer } from '../support/server.ts';

const SDP = { 'content-type': 'application/sdp' };
const FRAGMENT = { 'content-type': 'application/trickle-ice-sdpfrag' };

let weir: TestServer;
beforeAll(async () => {
  weir = await startServer({ token: 'control' });
});
afterAll(() => weir.stop());

async function guestOf(allow: string[], more = {}) {
  const room = await weir.createRoom({ mode: 'sfu' });
  const { token, expiresAt } = await weir.post(`/v1/rooms/${room}/tokens`, { allow, ...more });
  const { request } = apiClient(weir.url, token);
  const offer = (protocol: string, sdp: string) => request('POST', `/${protocol}/${room}`, sdp, SDP);
  const legs = async () => (await weir.get(`/v1/rooms/${room}/legs`)).items;
  return { room, token, expiresAt, request, offer, legs };
}

test.each([
  ['whip', 'publish', 'sendonly', 'recvonly'],
  ['whep', 'watch', 'recvonly', 'sendonly'],
])(
  '%s answers one way only, and its Location ends the session',
  async (protocol, allow, offered, answered) => {
    const { offer, request, legs } = await guestOf([allow], { name: 'Fixed' });
    const { status, headers, body } = await offer(protocol, webRtcOffer(offered, 'sendrecv', ''));
    expect([status, headers.get('content-type')]).toEqual([201, 'application/sdp']);
    expect(body.match(/^a=(send|recv)\w+/gm)).toEqual(Array(3).fill(`a=${answered}`));
    expect(await legs()).toMatchObject([{ kind: 'webrtc', name: 'Fixed' }]);
    const location = headers.get('location');
    const statuses = [];
    for (const method of ['GET', 'POST', 'DELETE', 'DELETE'])
      statuses.push((await request(method, location)).status);
    expect(statuses).toEqual([204, 405, 200, 404]);
    expect(await legs()).toEqual([]);
  },
);

test('an offer that is not one-way WebRTC leaves no leg', async () => {
  const { offer, request, room, legs } = await guestOf(['publish', 'watch']);
  const plain = 'v=0\r\nc=IN IP4 127.0.0.1\r\nm=audio 5004 RTP/AVP 0\r\n';
  const half = webRtcOffer('sendonly', 'sendonly').replace('opus/48000/2', 'nothing/8000');
  const replies = [
    await offer('whip', plain),
    await offer('whep', plain),
    await offer('whip', webRtcOffer('recvonly')),
    await offer('whep', webRtcOffer('sendonly')),
    await offer('whip', half),
    await offer('whip', 'nonsense'),
    await offer('whip', ''),
    await request('POST', `/whip/${room}`, { sdp: webRtcOffer('sendonly') }),
    await weir.request('POST', '/whip/absent', webRtcOffer('sendonly'), SDP),
  ];
  expect(replies.map(({ status }) => status)).toEqual([403, 403, 400, 400, 400, 400, 400, 415, 404]);
  for (const { headers } of replies) expect(headers.get('access-control-allow-origin')).toBe('*');
  expect(await legs()).toEqual([]);
});

test('PATCH trickles or restarts ICE, on condition of the ETag', async () => {
  const { offer, request } = await guestOf(['publish']);
  const { headers, body: answer } = await offer('whip', webRtcOffer('sendonly'));
  const etag = headers.get('etag');
  const patch = (body: string, tag?: string, type = FRAGMENT) =>
    request('PATCH', headers.get('location'), body, { ...type, ...(tag && { 'if-match': tag }) });
  const trickle =
    'm=audio 9 RTP/AVP 0\r\na=mid:0\r\na=ice-ufrag:first\r\na=candidate:1 1 udp 1 127.0.0.1 9 typ host\r\n';
  const replies = [
    await patch(trickle, etag),
    await patch(trickle),
    await patch(trickle, '"other"'),
    await patch(trickle, etag, SDP),
    await patch('nonsense', etag),
    await patch('a=ice-ufrag:second\r\n', '*'),
  ];
  expect(replies.map(({ status }) => status)).toEqual([204, 428, 412, 415, 400, 400]);
  expect(replies[0].headers.has('etag')).toBe(false);

  const restart = await patch(`a=ice-ufrag:second\r\na=ice-pwd:${'q'.repeat(22)}\r\n`, '*');
  expect([restart.status, restart.headers.get('content-type')]).toEqual([200, FRAGMENT['content-type']]);
  expect(restart.body).toMatch(/^a=ice-lite\r\n.*^a=candidate:/ms);
  expect(answer).not.toContain(/a=ice-pwd:\S+/.exec(restart.body)[0]);
  expect((await patch(trickle, etag)).status).toBe(412);
  expect((await patch('a=end-of-candidates\r\n', restart.headers.get('etag'))).status).toBe(204);
});

test('a join token opens nothing but its own room, direction and leg', async () => {
  const { room, token, offer, request, legs } = await guestOf(['watch']);
  const other = await guestOf(['publish']);
  const [claims, signature] = token.split('.');
  const widened = { ...JSON.parse(Buffer.from(claims, 'base64url').toString()), allow: ['publish'] };
  const forged = `${Buffer.from(JSON.stringify(widened)).toString('base64url')}.${signature}`;
  const attempts = [
    ['missing-token', undefined, 401],
    ['wrong-token', forged, 401],
    ['wrong-room', other.token, 403],
    ['cannot-publish', token, 403],
  ] as const;
  for (const [reason, presented, status] of attempts) {
    const before = await weir.metric('weir_join_denials_total', { reason });
    const reply = await apiClient(weir.url, presented).request(
      'POST',
      `/whip/${room}`,
      webRtcOffer('sendonly'),
      SDP,
    );
    expect([reason, reply.status]).toEqual([reason, status]);
    expect(await weir.metric('weir_join_denials_total', { reason })).toBe(before + 1);
  }
  expect((await other.offer('whep', webRtcOffer('recvonly'))).status).toBe(403);
  for (const path of ['/v1/rooms', `/v1/rooms/${room}/legs`, '/v1/events', '/metrics']) {
    expect((await request('GET', path)).status).toBe(401);
  }
  expect((await request('POST', `/v1/rooms/${room}/tokens`, { allow: ['publish'] })).status).toBe(401);

  const location = (await offer('whep', webRtcOffer('recvonly'))).headers.get('location');
  const [{ id }] = await legs();
  for (const guess of [id, id.slice(5)])
    expect((await request('DELETE', `/whep/${room}/${guess}`)).status).toBe(404);
  expect((await apiClient(weir.url).request('DELETE', location)).status).toBe(401);
  expect(await legs()).toHaveLength(1);
});

test('an expired token admits nobody, and still ends its session', async () => {
  const { room, token, expiresAt, offer, request } = await guestOf(['publish'], { expiresIn: 1 });
  const { headers } = await weir.request('POST', `/whip/${room}`, webRtcOffer('sendonly'), SDP);
  await sleep(Date.parse(expiresAt) + 10 - Date.now());
  const late = await offer('whip', webRtcOffer('sendonly'));
  expect([late.status, late.body.detail]).toEqual([401, 'The join token has expired.']);
  expect((await request('DELETE', headers.get('location'))).status).toBe(200);
  expect(weir.output.stderr).not.toContain(token);
});

test("without a control token, another site's page needs a join token", async () => {
  const open = await startServer();
  const room = await open.createRoom({ mode: 'sfu' });
  const { token } = await open.post(`/v1/rooms/${room}/tokens`, { allow: ['watch'] });
  const post = async (headers: object) =>
    (await open.request('POST', `/whep/${room}`, webRtcOffer('recvonly'), { ...SDP, ...headers })).status;
  const origin = 'https://example.com';
  const preflight = await open.request('OPTIONS', `/whep/${room}`, undefined, { origin });
  expect([preflight.status, preflight.headers.get('accept-post')]).toEqual([200, 'application/sdp']);
  expect(await post({ origin })).toBe(403);
  expect(await post({ origin: 'null' })).toBe(403);
  expect(await post({ origin, authorization: `Bearer ${token}` })).toBe(201);
  expect(await post({ origin: 'http://localhost:3000' })).toBe(201);
});

test.each([
  ['a byte-order mark', (sdp) => `\ufeff${sdp}`],
  ['a blank first line', (sdp) => `\r\n${sdp}`],
  ['indented lines', (sdp) => sdp.replace(/^/gm, '  ')],
  ['attributes in capitals', (sdp) => sdp.replace(/^a=[\w-]+/gm, (name) => name.toUpperCase())],
  ['UTF-16', (sdp) => Buffer.from(`\ufeff${sdp}`, 'utf16le')],
  ['a name in Latin-1', (sdp) => Buffer.from(sdp.replace('s=-', 's=Caf\xe9'), 'latin1')],
])('an offer saved with %s is answered one way, and can restart ICE', async (_, save) => {
  const { offer, request } = await guestOf(['publish']);
  const { status, headers, body } = await offer('whip', save(webRtcOffer('sendrecv', '')));
  expect([status, body.detail]).toEqual([201, undefined]);
  expect(body.match(/^a=(send|recv)\w+/gm)).toEqual(['a=recvonly', 'a=recvonly']);
  const fragment = save(`a=ice-ufrag:second\r\na=ice-pwd:${'q'.repeat(22)}\r\n`);
  const restart = await request('PATCH', headers.get('location'), fragment, { ...FRAGMENT, 'if-match': '*' });
  expect(restart.status).toBe(200);
  expect(restart.headers.get('etag')).not.toBe(headers.get('etag'));
});

test('a refusal names the line as the client numbers it', async () => {
  const { offer } = await guestOf(['publish']);
  const { body } = await offer('whip', webRtcOffer('sendonly').replace('actpass', 'sideways'));
  expect(body.detail).toContain('line 14 ("a=setup:sideways")');
});
