import { once } from 'node:events';
import { renameSync } from 'node:fs';
import { request } from 'node:https';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { TlsCertificate } from '../../src/control/http/tls.ts';
import { makeCertificate } from '../support/certificates.ts';
import { connectGuest, webRtcOffer } from '../support/guest.ts';
import { restartable, startRedis } from '../support/restarts.ts';
import { startServer, until } from '../support/server.ts';

/** Makes a request on a new connection. Rejects unless the server presents `ca`. */
async function ask(url: string, ca: string, { body = undefined, ...options } = {}) {
  const [response] = await once(request(url, { ca, agent: false, ...options }).end(body), 'response');
  return { status: response.statusCode, body: await text(response) };
}

test('HTTPS follows its files, keeps the last good pair meanwhile, and drops no connection', async () => {
  const [first, second] = [makeCertificate(), makeCertificate(undefined, 30)];
  const weir = await startServer({ args: first.args });
  expect(weir.output.stderr).not.toContain('http://');
  const gauge = async (name, ca) =>
    Number(new RegExp(`^weir_tls_${name} (.*)`, 'm').exec((await ask(`${weir.url}/metrics`, ca)).body)[1]);
  const daysLeft = async (ca) =>
    ((await gauge('certificate_expiry_timestamp_seconds', ca)) - Date.now() / 1000) / 86_400;
  expect(await daysLeft(first.pem)).toBeCloseTo(2, 1);
  const statusFrom = async (origin) =>
    (await ask(`${weir.url}/v1/rooms`, first.pem, { headers: { origin } })).status;
  expect([await statusFrom(weir.url), await statusFrom(weir.url.replace('https', 'http'))]).toEqual([
    200, 403,
  ]);
  const guest = await connectGuest(weir.url, 'main', { ca: first.pem });
  guest.send('join');
  guest.send('offer', { sdp: webRtcOffer('sendrecv') });
  await guest.next('answer');

  renameSync(second.cert, first.cert);
  await until('the mismatch to be seen', () => gauge('reload_failed', first.pem));
  renameSync(second.key, first.key);
  await until('the new certificate', () => ask(`${weir.url}/healthz`, second.pem).catch(() => false));
  expect(await daysLeft(second.pem)).toBeCloseTo(30, 1);
  expect(await gauge('reload_failed', second.pem)).toBe(0);
  guest.send('update', { name: 'Still here' });
  await guest.next('participant', ({ participant }) => participant.name === 'Still here');

  // A connection that never begins its handshake is closed with the server.
  await once(
    connect(Number(new URL(weir.url).port), '127.0.0.1').on('error', () => {}),
    'connect',
  );
  expect((await weir.stop()).code).toBe(0);
});

test('files that cannot be used are blamed by name', async () => {
  const [one, other] = [makeCertificate(), makeCertificate()];
  for (const [cert, key, problem] of [
    [`${one.cert}.missing`, one.key, /^tlsCert cannot be read: ENOENT/],
    [one.key, one.cert, /^tlsCert must be a PEM certificate/],
    [one.cert, one.cert, /^tlsKey must be a PEM private key/],
    [one.cert, other.key, /^tlsKey is not the key of the certificate/],
  ]) {
    await expect(TlsCertificate.load(cert, key)).rejects.toThrow(problem);
  }
});

test('nodes that share a certificate for a public name reach one another by address, and no other node', async () => {
  const [shared, foreign] = [makeCertificate('DNS:weir.example'), makeCertificate('DNS:weir.example')];
  const { url } = await startRedis();
  const start = ({ args }) => restartable({ state: url, args: ['--token=control', ...args] });
  const [one, two] = await Promise.all([start(shared), start(shared)]);
  const headers = { authorization: 'Bearer control', 'content-type': 'application/json' };
  const call = (node, path, options = {}) =>
    ask(node.url.replace('http', 'https') + path, shared.pem, {
      headers,
      servername: 'weir.example',
      ...options,
    });
  await call(one, '/v1/rooms', { method: 'POST', body: '{"id": "a", "mode": "sfu"}' });
  for (const node of [one, two])
    await until('the room', async () => (await call(node, '/v1/rooms/a')).status === 200);

  await start(foreign);
  await until('the refusal', () => /self-signed certificate/.test(one.process.output.stderr));
});
