import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventually, SMALL, statsOf, useBrowser } from '../support/browser.ts';
import { ffmpegPlayer, ffmpegSender } from '../support/media.ts';
import { startRelay } from '../support/relay.ts';
import { reservePorts, startServer, type TestServer, until } from '../support/server.ts';

const browser = useBrowser();
let weir: TestServer;
let otherSite: TestServer;
beforeAll(async () => {
  [weir, otherSite] = await Promise.all([startServer({ token: 'control' }), startServer()]);
});
afterAll(() => Promise.all([weir.stop(), otherSite.stop()]));

async function newRoom() {
  const room = await weir.createRoom({ mode: 'sfu' });
  const mint = async (...allow: string[]) => (await weir.post(`/v1/rooms/${room}/tokens`, { allow })).token;
  return { room, mint, token: await mint('publish', 'watch') };
}

const dropped = (reason: string) => weir.metric('weir_dropped_packets_total', { reason });

/** A WHIP or WHEP client on a page of another origin. The page has `pc`, `send` and `session`. */
async function httpClient(protocol: string, room: string, token: string, port = weir.ports.first) {
  const page = await browser.blank(otherSite.url);
  const given = {
    url: `${weir.url}/${protocol}/${room}`,
    token,
    port,
    picture: SMALL,
    publishes: protocol === 'whip',
  };
  await page.evaluate(async ({ url, token, port, picture, publishes }) => {
    window.pc = new RTCPeerConnection({ bundlePolicy: 'max-bundle' });
    window.send = (to, method, type, body, more) =>
      fetch(to, {
        method,
        body,
        headers: { authorization: `Bearer ${token}`, 'content-type': type, ...more },
      });
    for (const each of publishes ? [microphone(440), camera(picture)] : ['audio', 'video']) {
      pc.addTransceiver(each, { direction: publishes ? 'sendrecv' : 'recvonly' });
    }
    await pc.setLocalDescription();
    const reply = await send(url, 'POST', 'application/sdp', pc.localDescription.sdp);
    window.session = new URL(reply.headers.get('location'), url);
    const sdp = (await reply.text()).replace(/ \d+ typ host/g, ` ${port} typ host`);
    await pc.setRemoteDescription({ type: 'answer', sdp });
  }, given);
  return page;
}

test('a handshake that is abandoned, before or after ICE, frees its leg', async () => {
  const { room, token } = await newRoom();
  const events = await weir.events(`?room=${room}`);
  const [silent, stunOnly] = [await startRelay(weir.ports.first), await startRelay(weir.ports.first)];
  silent.up.set({ loss: 1 });
  stunOnly.up.set({ tamper: (datagram) => (datagram[0] < 4 ? [datagram] : []) });
  await httpClient('whip', room, token, silent.port);
  const page = await httpClient('whip', room, token, stunOnly.port);
  await eventually(
    'ICE',
    () => page.evaluate('pc.iceConnectionState'),
    (state) => state === 'connected',
  );
  const legCount = async () => (await weir.get(`/v1/rooms/${room}`)).legCount;
  expect(await legCount()).toBe(2);
  await eventually('both legs to go', legCount, (count) => count === 0);
  const ending = { reason: 'failed', detail: expect.stringContaining('within 30 s') };
  expect([await events.next('leg.left'), await events.next('leg.left')]).toMatchObject([ending, ending]);
});

test('a WHEP viewer gets a WHIP stream that starts later, across origins and through an ICE restart', async () => {
  const { room, mint } = await newRoom();
  const viewer = await httpClient('whep', room, await mint('watch'));
  const publisher = await httpClient('whip', room, await mint('publish'));
  const inbound = async (kind: string) =>
    (await statsOf(viewer, 'inbound-rtp', 'pc')).find((stats) => stats.kind === kind);
  await eventually(
    'video',
    () => inbound('video'),
    (stats) => stats?.framesDecoded > 10,
  );
  await eventually(
    'audio',
    () => inbound('audio'),
    (stats) => stats?.packetsReceived > 10,
  );

  const transport = async () => (await statsOf(publisher, 'transport', 'pc'))[0];
  const { selectedCandidatePairId } = await transport();
  await publisher.evaluate(async () => {
    const credentials = (sdp) => sdp.match(/a=ice-ufrag:.*\r\na=ice-pwd:.*\r\n/)[0];
    await pc.setLocalDescription(await pc.createOffer({ iceRestart: true }));
    const fragment = credentials(pc.localDescription.sdp);
    const reply = await send(session, 'PATCH', 'application/trickle-ice-sdpfrag', fragment, {
      'if-match': '*',
    });
    const { sdp } = pc.currentRemoteDescription;
    await pc.setRemoteDescription({
      type: 'answer',
      sdp: sdp.replaceAll(credentials(sdp), credentials(await reply.text())),
    });
  });
  await eventually('a new pair', transport, (now) => now.selectedCandidatePairId !== selectedCandidatePairId);
  const { framesDecoded } = await inbound('video');
  await eventually(
    'more video',
    () => inbound('video'),
    (stats) => stats.framesDecoded > framesDecoded + 10,
  );

  expect(await publisher.evaluate("send(session, 'DELETE', 'text/plain').then(({ status }) => status)")).toBe(
    200,
  );
  expect((await weir.get(`/v1/rooms/${room}`)).legCount).toBe(1);
});

test('ffmpeg, as a plain leg, is seen and heard in a browser', async () => {
  const { room, mint } = await newRoom();
  const viewer = await browser.join(weir, room, { token: await mint('watch') });
  const leg = await weir.createLeg(room, { codecs: ['opus', 'vp8'], direction: 'sendonly' });
  ffmpegSender(leg.local, { audio: 'opus', video: 'vp8' });
  expect(await viewer.decodes(leg.id)).toMatchObject({ frameWidth: 160, frameHeight: 120 });
  await viewer.hears(leg.id);
});

test('a browser is seen and heard in ffmpeg', async () => {
  const { room, mint } = await newRoom();
  const remote = { address: '127.0.0.1', port: (await reservePorts()).first };
  const player = ffmpegPlayer(
    await weir.createLeg(room, { codecs: ['opus', 'vp8'], remote, direction: 'recvonly' }),
  );
  const video = { width: 160, height: 120, fps: 15 };
  const publisher = await browser.join(weir, room, { token: await mint('publish'), video, tone: 660 });
  // Should ffmpeg open its ports after the first key frame, it has no way to ask for another.
  const keyFrames = setInterval(() => void publisher.page.evaluate(requestKeyFrame).catch(() => {}), 1000);
  await player.watch(10).finally(() => clearInterval(keyFrames));
  await eventually('the tone', player.listen, ({ frequency }) => frequency === 660);
});

function requestKeyFrame() {
  const sender = call.connection.getSenders().at(-1);
  return sender.setParameters(sender.getParameters(), { encodingOptions: [{ keyFrame: true }] });
}

test('a wrong token, fingerprint or ICE password gets nothing forwarded, and is counted', async () => {
  const { room, token } = await newRoom();
  const viewer = await browser.join(weir, room, { token, video: SMALL });
  const outcome = (page) => page.evaluate('joined.catch(({ code, message }) => [code, message])');
  const received = async (page) =>
    (await statsOf(page, 'inbound-rtp', 'call.connection')).filter((each) => each.packetsReceived > 0);

  const stranger = await browser.start(weir, room, { token: `${token.slice(0, -4)}AAAA`, video: SMALL });
  expect(await outcome(stranger)).toEqual(['unauthorized', 'The join token is not valid.']);
  expect(await weir.metric('weir_join_denials_total', { reason: 'wrong-token' })).toBe(1);

  const editOffer = [/(fingerprint:sha-256) \S+/g, `$1 ${Array(32).fill('AB').join(':')}`];
  const impostor = await browser.start(weir, room, { token, video: SMALL, editOffer });
  expect((await outcome(impostor))[0]).toMatch(/failed$/);
  expect(await dropped('dtls-wrong-fingerprint')).toBe(1);

  const before = await dropped('ice-unauthenticated');
  const editAnswer = [/a=ice-pwd:\S+/g, `a=ice-pwd:${'x'.repeat(24)}`];
  const guesser = await browser.start(weir, room, { token, video: SMALL, editAnswer });
  await until('checks to be refused', async () => (await dropped('ice-unauthenticated')) > before + 5);
  expect(await guesser.evaluate('call.state')).toBe('connecting');
  expect(await received(guesser)).toEqual([]);

  expect(await received(viewer.page)).toEqual([]);
  expect((await weir.stats(room, viewer.id)).routes).toEqual([]);
});

test('replayed and forged packets are counted, and never reach the viewer', async () => {
  const { room, token } = await newRoom();
  const relay = await startRelay(weir.ports.first);
  const publisher = await browser.join(weir, room, { token, video: SMALL, via: relay });
  const viewer = await browser.join(weir, room, { token });
  await viewer.decodes(publisher.id, { count: 1 });
  let copied = 0;
  const tamper = (datagram: Buffer) => {
    if (datagram[0] < 128 || (datagram[1] & 0x7f) !== 96 || copied === 10) return [datagram];
    copied++;
    const forged = Buffer.from(datagram);
    forged.writeUInt16BE((datagram.readUInt16BE(2) + 100) & 0xffff, 2);
    return [datagram, datagram, forged];
  };
  relay.up.set({ tamper });
  await until('ten packets', () => copied === 10);
  expect(await viewer.decodes(publisher.id)).toMatchObject({ packetsLost: 0 });
  const { drops, streams } = await weir.stats(room, publisher.id);
  expect(drops).toMatchObject({ 'srtp-replayed': 10, 'srtp-unauthenticated': 10 });
  expect(streams[0]).toMatchObject({ lost: 0, duplicates: 0 });
});
