import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { eventually, THREE_LAYERS, useBrowser } from '../support/browser.ts';
import { startRelay } from '../support/relay.ts';
import { startServer, type TestServer } from '../support/server.ts';

const FLAGS = {
  'transport-cc': [],
  ccfb: ['--force-fieldtrials=WebRTC-RFC8888CongestionControlFeedback/Enabled,offer:true/'],
};
const [WIDE, NARROW] = [3_000_000, 400_000];
const NARROW_FOR_MS = 10_000;

let weir: TestServer;
beforeAll(async () => {
  weir = await startServer();
});
afterAll(() => weir.stop());

// The times depend on the machine, so they are printed; test/leg/congestion holds them to limits on virtual time.
describe.each(Object.entries(FLAGS))('with %s', (feedback, flags) => {
  const browser = useBrowser(flags);

  test('a viewer whose link narrows is not left frozen, mute, or on a low layer for good', async () => {
    const room = await weir.createRoom({ mode: 'sfu' });
    const relay = await startRelay(weir.ports.first);
    relay.up.set({ delay: 50 });
    relay.down.set({ delay: 50, rate: WIDE });
    const viewer = await browser.join(weir, room, { via: relay });
    const { id } = await browser.join(weir, room, { video: { ...THREE_LAYERS, noise: true }, tone: 440 });
    const congestion = async () => (await weir.get(`/v1/rooms/${room}/legs/${viewer.id}/stats`)).congestion;
    const until = async (what, accept) => {
      const start = performance.now();
      await eventually(what, () => viewer.inbound(id), accept);
      return ((performance.now() - start) / 1000).toFixed(1);
    };

    // The publisher reaches its top layer only if it can read Weir's feedback.
    await viewer.decodes(id, { width: THREE_LAYERS.width, count: 50 });
    await eventually('more than the narrow link carries', congestion, ({ bitrate }) => bitrate > 2 * NARROW);
    expect((await congestion()).feedback).toBe(feedback);
    const before = await viewer.inbound(id, 'audio');

    relay.down.set({ rate: NARROW });
    const fitted = await until('a smaller picture', ({ frameWidth }) => frameWidth < THREE_LAYERS.width);
    await eventually('a rate that fits', congestion, ({ bitrate }) => bitrate < NARROW);
    await sleep(NARROW_FOR_MS);
    await viewer.decodes(id);
    await viewer.hears(id);
    const after = await viewer.inbound(id, 'audio');
    const [lost, received] = ['packetsLost', 'packetsReceived'].map((count) => after[count] - before[count]);
    expect(lost).toBeLessThan(received / 10);

    relay.down.set({ rate: WIDE });
    const recovered = await until('the top layer', ({ frameWidth }) => frameWidth === THREE_LAYERS.width);
    console.info(
      `${feedback}: smaller after ${fitted} s, top layer after ${recovered} s, ${lost} of ${lost + received} audio packets lost`,
    );
  }, 180_000);
});
