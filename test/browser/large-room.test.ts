import { expect, onTestFinished, test } from 'vitest';
import { eventually, SMALL, useBrowser } from '../support/browser.ts';
import { rtp } from '../support/packets.ts';
import { startServer } from '../support/server.ts';

const browser = useBrowser();
const TONE = Buffer.from(Array.from({ length: 160 }, (_, index) => (index % 16 < 8 ? 0xa0 : 0x20)));

test('in a room of 40, the page plays the speaker, brings them on screen, and pauses hidden tiles', async () => {
  const weir = await startServer();
  const room = await weir.createRoom({ id: 'main', mode: 'sfu', audioLastN: 3 });
  const phones = [];
  for (let number = 0; number < 39; number++)
    phones.push(await weir.join(room, { id: `p${number}`, name: `Phone ${number}`, direction: 'sendonly' }));
  const camera = await browser.join(weir, room, { name: 'Camera', video: SMALL });
  let speaker: unknown;
  let sequence = 0;
  const timer = setInterval(() => {
    sequence++;
    // The silent phones send a fifth as often, as they would under DTX.
    for (const [index, phone] of phones.entries()) {
      if (phone !== speaker && sequence % 5 > 0) continue;
      phone.sent = (phone.sent ?? 0) + 1;
      const payload = phone === speaker ? TONE : Buffer.alloc(160, 0xff);
      phone.send(rtp({ ssrc: index + 1, sequence: phone.sent, timestamp: 160 * sequence, payload }));
    }
  }, 20);
  onTestFinished(() => clearInterval(timer));

  const { link } = await weir.post(`/v1/rooms/${room}/tokens`, { allow: ['watch'], name: 'Viewer' });
  const page = await browser.open(weir.url + link, (page) =>
    page.addInitScript(() => {
      window.RTCPeerConnection = class extends RTCPeerConnection {
        constructor(configuration) {
          super(configuration);
          window.connection = this;
        }
      };
    }),
  );
  await page.getByRole('button', { name: 'Join the call' }).click();
  await page.getByText('41 people').waitFor();
  const viewer = (await weir.get(`/v1/rooms/${room}/legs`)).items.find(({ name }) => name === 'Viewer');
  expect(viewer.media.filter(({ kind }) => kind === 'audio')).toHaveLength(3);
  const tile = (name: string) => page.locator('.tile', { hasText: name });
  const isOnScreen = (name: string) =>
    tile(name).evaluate((element) => element.getBoundingClientRect().bottom < innerHeight);
  const videoRoutes = async () =>
    (await weir.stats(room, viewer.id)).routes.filter(
      ({ kind, source }) => kind === 'video' && source?.leg === camera.id,
    );

  expect([await isOnScreen('Phone 38'), await isOnScreen('Camera')]).toEqual([false, false]);
  await eventually('the hidden camera to be paused', videoRoutes, ({ length }) => length === 0);
  speaker = phones[38];
  const energy = () =>
    page.evaluate(async () =>
      [...(await connection.getStats()).values()].reduce(
        (sum, each) => sum + (each.totalAudioEnergy ?? 0),
        0,
      ),
    );
  await eventually('the speaker to be played', energy, (total) => total > 0.01);
  await eventually('the speaker to be on screen', () => isOnScreen('Phone 38'), Boolean);
  expect(await page.locator('audio').count()).toBe(3);

  await tile('Camera').scrollIntoViewIfNeeded();
  const frames = () =>
    tile('Camera')
      .locator('video')
      .evaluate((video) => video.getVideoPlaybackQuality().totalVideoFrames);
  await eventually('the camera to play', frames, (count) => count > 2);
  const { preferredLayer } = await weir.get(`/v1/rooms/${room}/legs/${viewer.id}`);
  expect(preferredLayer).toMatchObject({
    paused: true,
    sources: { [camera.id]: { paused: false, spatial: 0 } },
  });
  expect(preferredLayer.sources).not.toHaveProperty('p0');
});
