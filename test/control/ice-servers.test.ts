import { expect, test } from 'vitest';
import { resolveSettings } from '../../src/control/settings.ts';
import { joinGuest, webRtcOffer } from '../support/guest.ts';
import { apiClient, startServer } from '../support/server.ts';

test('guests who are let in, and nobody else, are told of the STUN and TURN servers', async () => {
  const env = { WEIR_ICE_SERVERS: 'stun:[::1]:9, TURNS:guest:p%40ss:"w@127.0.0.1:9?transport=tcp' };
  const weir = await startServer({ env, token: 'control' });
  const room = await weir.createRoom({ mode: 'sfu' });
  expect((await joinGuest(weir.url, room, { token: 'control' })).welcome.iceServers).toEqual([
    { urls: 'stun:[::1]:9' },
    { urls: 'turns:127.0.0.1:9?transport=tcp', username: 'guest', credential: 'p@ss:"w' },
  ]);

  const post = ({ request }) =>
    request('POST', `/whep/${room}`, webRtcOffer('recvonly'), { 'content-type': 'application/sdp' });
  const { headers } = await post(weir);
  expect(headers.get('link').split(', ')).toEqual([
    '<stun:[::1]:9>; rel="ice-server"',
    '<turns:127.0.0.1:9?transport=tcp>; rel="ice-server"; username="guest"; credential="p@ss:\\"w"',
  ]);
  expect(headers.get('access-control-expose-headers')).toContain('Link');
  expect((await post(apiClient(weir.url))).headers.has('link')).toBe(false);
});

test.each([
  'turn:127.0.0.1',
  'turn:guest:secret%0D%0A@127.0.0.1',
  'turn:guest:secret@127.0.0.1:65536',
  'stun:guest:secret@127.0.0.1',
  'stun://127.0.0.1',
])('%s, which would fail every call, stops the start without being quoted', (server) => {
  expect(() => resolveSettings({ iceServers: ['stun:127.0.0.1', server] })).toThrow(
    /^iceServers must list (?!.*:secret).*entry 2/,
  );
});
