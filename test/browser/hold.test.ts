import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventually, SMALL, THREE_LAYERS, useBrowser } from '../support/browser.ts';
import { startServer, type TestServer } from '../support/server.ts';

const browser = useBrowser();
let weir: TestServer;
beforeAll(async () => {
  weir = await startServer({ args: ['--workers=2', '--legs-per-worker=1'] });
});
afterAll(() => weir.stop());

/** The publisher starts at a rate that has room for all three sizes. */
const editAnswer = [
  /a=rtpmap:(\d+) VP9\/90000\r\n(?:a=fmtp:\1 (.*)\r\n)?/g,
  'a=rtpmap:$1 VP9/90000\r\na=fmtp:$1 x-google-start-bitrate=2000;$2\r\n',
];

/** Sets the direction of every m-line, or with none restores the first, and waits for Weir's answer. */
async function setDirection({ page }, direction) {
  await page.evaluate((direction) => {
    window.held ??= call.connection.getTransceivers().map((each) => [each, each.direction]);
    for (const [each, before] of held) each.direction = direction ?? before;
  }, direction);
  const isAnswered = 'held.every(([each]) => each.currentDirection === each.direction)';
  await eventually('the answer', () => page.evaluate(isAnswered), Boolean);
}

test.each([
  ['VP8', SMALL, {}],
  ['VP9 L3T3', THREE_LAYERS, { options: { video: { codec: 'vp9', scalabilityMode: 'L3T3' } }, editAnswer }],
])('audio and %s play again after a hold by either end, across workers', async (_name, video, sending) => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const publisher = await browser.join(weir, room, { video, tone: 440, ...sending });
  const viewer = await browser.join(weir, room);
  const { items } = await weir.get(`/v1/rooms/${room}/legs`);
  expect(new Set(items.map(({ worker }) => worker)).size).toBe(2);
  const plays = () =>
    Promise.all([viewer.decodes(publisher.id, { count: 5, width: video.width }), viewer.hears(publisher.id)]);
  const routes = async () => (await weir.stats(room, viewer.id)).routes;
  await plays();

  for (const holder of [publisher, viewer]) {
    await setDirection(holder, 'inactive');
    await eventually('the routes to end', routes, ({ length }) => length === 0);
    await setDirection(holder, undefined);
    await plays();
  }
});
