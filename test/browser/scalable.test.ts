import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventually, SMALL, THREE_LAYERS, TWO_LAYERS, useBrowser } from '../support/browser.ts';
import { startServer, type TestServer } from '../support/server.ts';

const browser = useBrowser();
let weir: TestServer;
beforeAll(async () => {
  weir = await startServer();
});
afterAll(() => weir.stop());

/** The publisher starts at a rate that has room for all three sizes. */
const editAnswer = [
  /a=rtpmap:(\d+) (VP9|AV1)\/90000\r\n(?:a=fmtp:\1 (.*)\r\n)?/g,
  'a=rtpmap:$1 $2/90000\r\na=fmtp:$1 x-google-start-bitrate=2000;$3\r\n',
];

async function call(codec, scalabilityMode, video, viewing = {}) {
  const room = await weir.createRoom({ mode: 'sfu' });
  const options = { video: { codec, scalabilityMode } };
  const publisher = await browser.join(weir, room, { video, options, editAnswer });
  const viewer = await browser.join(weir, room, viewing);
  const prefer = (preferredLayer) => weir.patch(`/v1/rooms/${room}/legs/${viewer.id}`, { preferredLayer });
  const decodes = (count, width = 0) => viewer.decodes(publisher.id, { count, width });
  const sent = async () => (await publisher.stats('outbound-rtp'))[0];
  await eventually(scalabilityMode, sent, (stats) => stats?.scalabilityMode === scalabilityMode);
  return { prefer, decodes, sent };
}

test.each(['vp9', 'av1'])('%s L1T3 loses and regains its frame rate with no key frame', async (codec) => {
  const { prefer, decodes, sent } = await call(codec, 'L1T3', { ...SMALL, fps: 30 });
  const share = async (preferredLayer, count) => {
    await prefer(preferredLayer);
    const [from, sentFrom] = [await decodes(3), await sent()];
    const [to, sentTo] = [await decodes(count), await sent()];
    return (to.framesDecoded - from.framesDecoded) / (sentTo.framesSent - sentFrom.framesSent);
  };
  const { pliCount, keyFramesDecoded } = await decodes(10);
  expect(await share({ temporal: 0 }, 8)).toBeLessThan(0.4);
  expect(await share({}, 24)).toBeGreaterThan(0.6);
  expect(await decodes(1)).toMatchObject({ pliCount, keyFramesDecoded });
});

test.each([
  ['vp9', 'L3T3'],
  ['vp9', 'L3T3_KEY'],
  ['av1', 'L3T3'],
  ['av1', 'L3T3_KEY'],
])('%s %s decodes through every switch, and never asks for a key frame', async (codec, mode) => {
  const { prefer, decodes } = await call(codec, mode, THREE_LAYERS);
  const { pliCount } = await decodes(3, 960);
  for (const [spatial, temporal] of [[1], [0, 0], [2], [0], [1, 1], [2]]) {
    await prefer({ spatial, temporal });
    expect(await decodes(2, 240 * 2 ** spatial)).toMatchObject({ pliCount });
  }
});

test('a viewer without the dependency descriptor decodes the base layer of AV1', async () => {
  const editOffer = [/a=extmap:.*dependency-descriptor.*\r\n/g, ''];
  const { decodes } = await call('av1', 'L2T2', { width: 480, height: 270, fps: 10 }, { editOffer });
  const { pliCount } = await decodes(2, 240);
  expect(await decodes(8, 240)).toMatchObject({ pliCount });
});

test.each(['vp9', 'av1'])('%s simulcast decodes through switches between its streams', async (codec) => {
  const { prefer, decodes } = await call(codec, 'L1T3', TWO_LAYERS);
  const { pliCount } = await decodes(2, 480);
  for (const spatial of [0, 1]) {
    await prefer({ spatial });
    expect(await decodes(3, 240 * 2 ** spatial)).toMatchObject({ pliCount });
  }
});

test.each(['vp8', 'h264', 'vp9', 'av1'])(
  '%s that is encrypted end to end starts at a key frame, and is thinned',
  async (codec) => {
    const room = await weir.createRoom({ mode: 'sfu' });
    const options = { video: { codec, scalabilityMode: 'L1T3' } };
    const publisher = await browser.join(weir, room, {
      video: { ...SMALL, fps: 30 },
      options,
      encrypt: true,
    });
    const viewer = await browser.join(weir, room, { encrypt: true });
    const { pliCount } = await viewer.decodes(publisher.id);
    await weir.patch(`/v1/rooms/${room}/legs/${viewer.id}`, { preferredLayer: { temporal: 0 } });
    const counts = async (count) => ({
      ...(await viewer.decodes(publisher.id, { count })),
      sent: (await publisher.stats('outbound-rtp'))[0].framesSent,
    });
    const [from, to] = [await counts(3), await counts(8)];
    expect((to.framesDecoded - from.framesDecoded) / (to.sent - from.sent)).toBeLessThan(0.4);
    expect(to.pliCount).toBe(pliCount);
  },
);
