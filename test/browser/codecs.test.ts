import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventually, SMALL, useBrowser } from '../support/browser.ts';
import { startServer, type TestServer, udpClient } from '../support/server.ts';

const browser = useBrowser();
let weir: TestServer;
beforeAll(async () => {
  weir = await startServer();
});
afterAll(() => weir.stop());

test.each(['AV1', 'VP9'])(
  "Chromium's %s has its key frames recognised, so Weir stops asking",
  async (codec) => {
    const room = await weir.createRoom({ mode: 'sfu' });
    const options = { video: { codec: codec.toLowerCase() } };
    const publisher = await browser.join(weir, room, { video: SMALL, options });
    const viewer = await browser.join(weir, room);
    await viewer.decodes(publisher.id);
    const stream = async () =>
      (await weir.stats(room, publisher.id)).streams.find((each) => each.codec !== 'rtx');
    const before = await stream();
    // Unanswered requests are repeated at least every 4 s.
    await viewer.decodes(publisher.id, { count: 5 * SMALL.fps });
    expect(await stream()).toMatchObject({
      codec: codec.toLowerCase(),
      keyFrameRequests: before.keyFrameRequests,
    });
  },
);

test("Chromium's VP8 loses its upper temporal layers and regains them, with no key frame", async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const publisher = await browser.join(weir, room, { video: { ...SMALL, fps: 20 } });
  await publisher.page.evaluate(() => {
    const sender = call.connection.getSenders().find(({ track }) => track?.kind === 'video');
    const parameters = sender.getParameters();
    parameters.encodings[0].scalabilityMode = 'L1T3';
    return sender.setParameters(parameters);
  });
  const viewer = await browser.join(weir, room);
  const counts = async (count) => {
    const { framesDecoded, pliCount, keyFramesDecoded } = await viewer.decodes(publisher.id, { count });
    const [{ framesSent }] = await publisher.stats('outbound-rtp');
    return { framesDecoded, framesSent, breaks: [pliCount, keyFramesDecoded] };
  };
  const share = async (preferredLayer) => {
    await weir.patch(`/v1/rooms/${room}/legs/${viewer.id}`, { preferredLayer });
    const [from, to] = [await counts(10), await counts(20)];
    return (to.framesDecoded - from.framesDecoded) / (to.framesSent - from.framesSent);
  };
  const { breaks } = await counts(10);
  expect(await share({ temporal: 0 })).toBeLessThan(0.4);
  expect(await share({})).toBeGreaterThan(0.6);
  expect((await counts(1)).breaks).toEqual(breaks);
});

test('the client sends and plays Opus in stereo, and sends little during silence with DTX', async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const options = { audio: { stereo: true, dtx: true } };
  const publisher = await browser.join(weir, room, { tone: 440, options });
  const listener = await browser.join(weir, room, { options });
  await listener.hears(publisher.id);
  for (const side of [publisher, listener])
    expect((await side.stats('codec')).map(({ sdpFmtpLine }) => sdpFmtpLine).join()).toContain('stereo=1');

  await publisher.page.evaluate('call.setMuted(true)');
  let before = (await publisher.stats('outbound-rtp'))[0];
  const packetRate = async () => {
    const [now] = await publisher.stats('outbound-rtp');
    const rate = (1000 * (now.packetsSent - before.packetsSent)) / (now.timestamp - before.timestamp);
    if (now.timestamp - before.timestamp < 1000) return undefined;
    before = now;
    return rate;
  };
  await eventually('under 10 packets a second', packetRate, (rate) => rate < 10);
});

test('the client hands the browser the servers that Weir names', async () => {
  const stun = await udpClient();
  const urls = `stun:127.0.0.1:${stun.port}`;
  const own = await startServer({ args: [`--ice-servers=${urls}`] });
  const { page } = await browser.join(own, 'main');
  expect(await page.evaluate('call.connection.getConfiguration().iceServers')).toMatchObject([
    { urls: [urls] },
  ]);
  await eventually('a STUN request', async () => stun.received.length, Boolean);
});
