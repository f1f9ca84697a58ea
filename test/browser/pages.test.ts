import { SignJWT } from 'jose';
import type { Page } from 'playwright-core';
import { expect, test } from 'vitest';
import { eventually, SMALL, useBrowser } from '../support/browser.ts';
import { ffmpegSender } from '../support/media.ts';
import { startServer, until } from '../support/server.ts';

const browser = useBrowser();
const MARKUP = '<img src=x onerror=alert(1)>';

/** Opens a page with a small camera, and notes its errors and any request that it makes of another host. */
async function visit(url: string, script = () => {}) {
  const faults: string[] = [];
  const page = await browser.open(url, async (page) => {
    page.setDefaultTimeout(40_000);
    page.on('pageerror', ({ message }) => faults.push(message));
    page.on('console', (line) => /Content Security|Trusted/.test(line.text()) && faults.push(line.text()));
    page.on(
      'request',
      (request) => request.url().startsWith(new URL(url).origin) || faults.push(request.url()),
    );
    await page.addInitScript(() => {
      const capture = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
      navigator.mediaDevices.getUserMedia = ({ audio, video }) =>
        capture({ audio: audio && { echoCancellation: false }, video: video && { width: 160, height: 90 } });
    });
    await page.addInitScript(script);
  });
  return { page, faults };
}

const playing = (page: Page, count: number) =>
  eventually(
    `${count} moving pictures`,
    () =>
      page.$$eval('#grid video:not([hidden])', (all) =>
        all.map((one) => one.getVideoPlaybackQuality().totalVideoFrames),
      ),
    (frames) => frames.length === count && frames.every((total) => total > 2),
  );
const press = (page: Page, name: string) => page.getByRole('button', { name }).click();

test('the printed URL, opened in three tabs, is a video call that ffmpeg can join', async () => {
  const weir = await startServer();
  const url = await until('the link', () => /Video call: (\S+)/.exec(weir.output.stdout)?.[1]);
  const tabs = await Promise.all([1, 2, 3].map(() => visit(url)));
  const [first, second, third] = tabs.map(({ page }) => page);
  for (const { page } of tabs) await playing(page, 3);

  await press(third, 'Leave');
  await third.getByText('You left the call').waitFor();
  const leg = await weir.createLeg('main', { name: MARKUP, codecs: ['opus', 'vp8'], direction: 'sendonly' });
  ffmpegSender(leg.local, { audio: 'opus', video: 'vp8' });
  await first.getByText(MARKUP).waitFor();
  await playing(first, 3);

  await second.getByLabel('Your name').first().fill('Renamed');
  await press(second, 'Microphone');
  await first.locator('.tile.muted', { hasText: 'Renamed' }).waitFor();
  await press(first, 'Microphone');
  await browser.join(weir, 'main', { name: 'Talker', tone: 440 });
  await first.locator('.tile.speaking', { hasText: 'Talker' }).waitFor();
  await press(second, 'Camera');
  await playing(first, 2);
  await press(second, 'Camera');
  await playing(first, 3);

  await weir.delete('/v1/rooms/main');
  await first.getByText('The room was closed').waitFor();
  expect(await first.getByRole('button').allInnerTexts()).toEqual(['Join again']);
  expect(tabs.flatMap(({ faults }) => faults)).toEqual([]);
});

test('a join link leads through the lobby, and says what is wrong with a camera or a token', async () => {
  const secret = 's'.repeat(32);
  const weir = await startServer({ token: 'control', args: [`--join-secret=${secret}`] });
  const room = await weir.createRoom({ mode: 'sfu' });
  const { link, token } = await weir.post(`/v1/rooms/${room}/tokens`, { allow: ['publish', 'watch'] });
  await browser.join(weir, room, { token, video: SMALL });
  const { page, faults } = await visit(weir.url + link, () => {
    navigator.mediaDevices.getUserMedia = () => Promise.reject(new DOMException('', 'NotAllowedError'));
  });
  await page.getByText('Access to your camera was denied').waitFor();
  await page.locator('#name').fill('Listener');
  await press(page, 'Join the call');
  await playing(page, 1);

  await page.goto(`${weir.url}/`);
  await page.getByText('This server needs a join token').waitFor();

  const jwt = await new SignJWT({ room, allow: ['watch'], name: 'Zoë' })
    .setProtectedHeader({ alg: 'HS256' })
    .setExpirationTime('1h')
    .sign(Buffer.from(secret));
  await page.goto(weir.url + link.replace(token, jwt));
  await press(page, 'Join the call');
  await playing(page, 1);
  expect(await page.locator('#name').inputValue()).toBe('Zoë');
  for (const id of ['#camera', '#invite']) expect(await page.locator(id).isHidden(), id).toBe(true);
  expect(faults).toEqual([]);
});

test('the operator page asks for the token, then plots a leg', async () => {
  const weir = await startServer({ token: 'control' });
  const room = await weir.createRoom({ mode: 'sfu' });
  const leg = await weir.createLeg(room, { name: MARKUP, codecs: ['pcmu'], direction: 'sendonly' });
  await weir.join(room);
  ffmpegSender(leg.local, { audio: 'pcmu' });
  const { page, faults } = await visit(`${weir.url}/operator`);
  for (const token of ['wrong', 'control']) {
    await page.getByLabel('Control token').fill(token);
    await press(page, 'Sign in');
    await page.getByText(token === 'wrong' ? 'The token is wrong' : '1 room · 2 legs').waitFor();
  }
  // G.711 is 64 kbit/s before its headers.
  await page
    .locator('#legs tr', { hasText: MARKUP })
    .getByText(/^(6\d|7[0-5]) kbit\/s$/)
    .waitFor();
  await page.locator('.plot path.first[d*="L"]').first().waitFor({ state: 'attached' });
  expect(faults).toEqual([]);
});

test('nothing outside the pages can be fetched through them', async () => {
  const weir = await startServer();
  expect((await weir.request('GET', '/')).headers.get('content-security-policy')).toContain(
    "default-src 'none'",
  );
  for (const path of ['/web/..%2findex.js', '/web/client', '/web/client/index.d.ts', '/web/%00']) {
    expect([path, (await weir.request('GET', path)).status]).toEqual([path, 404]);
  }
});
