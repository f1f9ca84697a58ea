import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventually, SMALL, TWO_LAYERS, useBrowser } from '../support/browser.ts';
import { startRelay } from '../support/relay.ts';
import { startServer, type TestServer } from '../support/server.ts';

const browser = useBrowser();
let weir: TestServer;
beforeAll(async () => {
  weir = await startServer();
});
afterAll(() => weir.stop());

const sfu = (options = {}) => weir.createRoom({ mode: 'sfu', ...options });
const lineCount = ({ page }) => page.evaluate('call.connection.getTransceivers().length');

test('three participants each decode the other two, and m-lines are reused as people come and go', async () => {
  const room = await sfu();
  const people = [];
  for (const name of ['a', 'b', 'c'])
    people.push(await browser.join(weir, room, { name, video: SMALL, tone: 440 }));
  await Promise.all(
    people.flatMap((one) =>
      people.filter((other) => other !== one).flatMap(({ id }) => [one.decodes(id), one.hears(id)]),
    ),
  );
  const [first, second, third] = people;
  expect(await first.page.evaluate('[...call.participants.values()].map(({ name }) => name)')).toEqual([
    'a',
    'b',
    'c',
  ]);
  expect(await lineCount(first)).toBe(6);

  await third.page.evaluate('call.close(); call.close()');
  expect(await third.page.evaluate("events.filter(([name]) => name === 'close').length")).toBe(1);
  await second.page.close();
  await eventually(
    'both to leave',
    () => first.page.evaluate('call.participants.size + call.tracks.length'),
    (n) => n === 1,
  );
  const newcomer = await browser.join(weir, room, { video: { ...SMALL, width: 128 }, tone: 440 });
  await Promise.all([first.decodes(newcomer.id, { width: 128 }), first.hears(newcomer.id)]);
  expect(await lineCount(first)).toBe(6);
});

test('a late joiner gets a key frame without having to ask, and an ICE restart keeps the picture', async () => {
  const room = await sfu();
  const publisher = await browser.join(weir, room, { video: SMALL });
  await (await browser.join(weir, room)).decodes(publisher.id);
  const [before] = await publisher.stats('outbound-rtp');
  const late = await browser.join(weir, room);
  expect(await late.decodes(publisher.id, { count: 1 })).toMatchObject({ pliCount: 0, frameWidth: 160 });
  const [after] = await publisher.stats('outbound-rtp');
  expect(after.keyFramesEncoded).toBeGreaterThan(before.keyFramesEncoded);

  const transport = async () => (await late.stats('transport'))[0];
  const { selectedCandidatePairId } = await transport();
  await late.page.evaluate('call.connection.restartIce()');
  await eventually('a new pair', transport, (now) => now.selectedCandidatePairId !== selectedCandidatePairId);
  await late.decodes(publisher.id);
});

test('simulcast switches down and up with decoding continuing, and the unwatched layer stops meanwhile', async () => {
  const room = await sfu();
  const publisher = await browser.join(weir, room, { video: TWO_LAYERS });
  const viewer = await browser.join(weir, room);
  const top = async () => (await publisher.stats('outbound-rtp')).find(({ rid }) => rid === 'f');
  const high = await viewer.decodes(publisher.id, { width: 480 });

  await viewer.page.evaluate('call.setPreferredLayer({ spatial: 0 })');
  await viewer.decodes(publisher.id, { width: 240 });
  await eventually('the top layer to be deactivated', top, ({ active }) => !active);
  await viewer.decodes(publisher.id, { width: 240, count: 5 });
  const stopped = await top();
  await viewer.decodes(publisher.id, { width: 240 });
  expect((await top()).framesEncoded).toBe(stopped.framesEncoded);

  await viewer.page.evaluate('call.setPreferredLayer({})');
  const again = await viewer.decodes(publisher.id, { width: 480 });
  expect(again).toMatchObject({ ssrc: high.ssrc, packetsLost: 0, pliCount: 0 });
});

test('video recovers from 5% loss on both legs by retransmission', async () => {
  const room = await sfu();
  const relays = [await startRelay(weir.ports.first, 1), await startRelay(weir.ports.first, 3)];
  const video = { width: 320, height: 180, fps: 15, noise: true };
  const publisher = await browser.join(weir, room, { video, via: relays[0] });
  const viewer = await browser.join(weir, room, { via: relays[1] });
  await viewer.decodes(publisher.id);
  const both = async () => ({
    ...(await publisher.stats('outbound-rtp'))[0],
    got: await viewer.inbound(publisher.id),
  });
  const before = await both();

  for (const { up, down } of relays) for (const lane of [up, down]) lane.set({ loss: 0.05, delay: 10 });
  await viewer.decodes(publisher.id, { count: 120 });
  const after = await both();
  expect(Math.min(relays[0].up.counts.lost, relays[1].down.counts.lost)).toBeGreaterThan(4);
  expect(after.retransmittedPacketsSent).toBeGreaterThan(before.retransmittedPacketsSent);
  expect(after.got.retransmittedPacketsReceived).toBeGreaterThan(
    before.got.retransmittedPacketsReceived ?? 0,
  );
  // Unrepaired, each loss would spoil every frame up to the next key frame.
  const decoded = after.got.framesDecoded - before.got.framesDecoded;
  expect(decoded / (after.framesSent - before.framesSent)).toBeGreaterThan(0.9);
  expect(after.got.keyFramesDecoded - before.got.keyFramesDecoded).toBeLessThanOrEqual(1);
});

test('a screen comes and goes beside the camera, and mute and the speaker reach the others', async () => {
  const room = await sfu();
  const viewer = await browser.join(weir, room);
  const publisher = await browser.join(weir, room, { video: SMALL, tone: 440 });
  const shows = (expression: string, expected: unknown) =>
    eventually(
      expression,
      () => viewer.page.evaluate(expression),
      (value) => value === expected,
    );
  await shows('call.speaker', publisher.id);
  for (const width of [200, 240]) {
    await publisher.page.evaluate(
      `call.publish('screen', camera({ width: ${width}, height: 120, fps: 10 }))`,
    );
    await shows('call.tracks.map(({ source }) => source).join()', 'microphone,camera,screen');
    await viewer.decodes(publisher.id, { width, count: 3 });
    await publisher.page.evaluate("call.publish('screen', null)");
    await shows('call.tracks.map(({ source }) => source).join()', 'microphone,camera');
  }
  expect(await lineCount(viewer)).toBe(3);
  await publisher.page.evaluate('call.setMuted(true)');
  await shows(`call.participants.get('${publisher.id}').muted.audio`, true);
  await eventually(
    'silence',
    () => viewer.inbound(publisher.id, 'audio'),
    ({ audioLevel }) => audioLevel < 0.001,
  );
});

test('browsers see and hear each other in a translator room', async () => {
  const room = await weir.createRoom({ mode: 'translator' });
  const one = await browser.join(weir, room, { video: TWO_LAYERS, tone: 440 });
  const other = await browser.join(weir, room, { video: SMALL, tone: 660 });
  const [seen] = await Promise.all([
    other.decodes(one.id, { width: 480 }),
    one.decodes(other.id),
    one.hears(other.id),
  ]);
  expect((await one.stats('outbound-rtp')).map(({ ssrc }) => ssrc)).toContain(seen.ssrc);
});

test('a call outlives a socket that dies unnoticed by the server, and catches up with the room', async () => {
  const room = await sfu();
  const viewer = await browser.join(weir, room);
  const early = await browser.join(weir, room, { video: SMALL });
  await viewer.decodes(early.id, { count: 1 });
  await viewer.page.evaluate('window.lost = call.signalling.socket; lost.onmessage = null');
  const late = await browser.join(weir, room, { video: SMALL });
  await viewer.page.evaluate("lost.onclose({ reason: '' }); lost.onclose = null");
  await Promise.all([viewer.decodes(late.id), viewer.decodes(early.id)]);
  expect(await viewer.page.evaluate("events.filter(([name]) => name === 'trackEnded')")).toEqual([]);
});

test('browsers see and hear each other in a mixer room', async () => {
  const room = await weir.createRoom({ mode: 'mixer' });
  const talker = await browser.join(weir, room, { video: SMALL, tone: 440 });
  const listener = await browser.join(weir, room);
  await Promise.all([listener.decodes(talker.id), listener.hears(talker.id)]);
});
