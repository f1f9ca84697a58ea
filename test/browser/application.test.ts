import { SignJWT } from 'jose';
import { expect, test } from 'vitest';
import { useBrowser } from '../support/browser.ts';
import { makeCertificate } from '../support/certificates.ts';
import { startServer } from '../support/server.ts';

const browser = useBrowser(['--ignore-certificate-errors']);
const SECRET = 'the secret of the application, of 32 bytes or more';

test('over HTTPS, guests call with JWTs, the operator page reads with the read token, and a ban ends a call', async () => {
  const args = [...makeCertificate().args, `--join-secret=${SECRET}`, '--read-token=reader'];
  const weir = await startServer({ token: 'control', args });
  const backend = await browser.blank(weir.url);
  const headers = { authorization: 'Bearer control', 'content-type': 'application/json' };
  const request = (path, init) =>
    backend.evaluate(
      ([path, init]) => fetch(path, init).then(({ status }) => status),
      [path, { headers, ...init }],
    );
  await request('/v1/rooms', { method: 'POST', body: '{"id": "main", "mode": "sfu"}' });
  const sign = (name) =>
    new SignJWT({ room: 'main', allow: ['publish', 'watch'], name, sub: name })
      .setProtectedHeader({ alg: 'HS256' })
      .setExpirationTime('1h')
      .sign(Buffer.from(SECRET));
  const ada = await browser.join(weir, 'main', { token: await sign('Ada'), tone: 440 });
  const bob = await browser.join(weir, 'main', { token: await sign('Bob') });
  await bob.hears(ada.id);

  const operator = await browser.open(`${weir.url}/operator`);
  await operator.fill('#token', 'reader');
  await operator.press('#token', 'Enter');
  await expect.poll(() => operator.textContent('#legs')).toMatch(/Ada.*connected.*Bob/);

  expect(await request(`/v1/rooms/main/legs/${bob.id}?ban=true`, { method: 'DELETE' })).toBe(204);
  await expect.poll(() => bob.page.evaluate('events.at(-1)')).toEqual(['close', 'removed']);
  await expect(browser.join(weir, 'main', { token: await sign('Bob') })).rejects.toThrow(
    'may not join it again',
  );
});
