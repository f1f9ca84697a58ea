import { expect, test } from 'vitest';
import { eventually, SMALL, statsOf, useBrowser } from '../support/browser.ts';
import { ngCall, phone, startNgServer } from '../support/ng.ts';
import { until } from '../support/server.ts';
import { sipClient, startBaresip, startKamailio } from '../support/sip.ts';

const browser = useBrowser();

async function makeOffer() {
  window.connection = new RTCPeerConnection();
  connection.ontrack = ({ track }) => {
    const srcObject = new MediaStream([track]);
    // Chromium decodes a remote track only while an element plays it.
    Object.assign(new Audio(), { srcObject }).play();
    const context = new AudioContext();
    window.analyser = new AnalyserNode(context, { fftSize: 4096 });
    context.createMediaStreamSource(srcObject).connect(analyser);
  };
  connection.addTrack(await microphone(400));
  await connection.setLocalDescription();
  return connection.localDescription.sdp;
}

/** The strongest frequency of what the page receives, or 0 for silence. */
function strongestTone() {
  const levels = new Float32Array(analyser.frequencyBinCount);
  analyser.getFloatFrequencyData(levels);
  const peak = Math.max(...levels);
  return peak > -50 ? (levels.indexOf(peak) * analyser.context.sampleRate) / analyser.fftSize : 0;
}

test('a browser calls a plain phone through Kamailio, and each hears the other', {
  timeout: 120_000,
}, async () => {
  const weir = await startNgServer();
  const proxy = await startKamailio(weir.ngPort);
  const [bob, sip] = await Promise.all([
    startBaresip(proxy.port, 'bob', { tone: 700 }),
    sipClient(proxy.port),
  ]);
  const page = await browser.blank(weir.url);
  const call = await sip.invite('bob', await page.evaluate(makeOffer));
  await page.evaluate((sdp) => connection.setRemoteDescription({ type: 'answer', sdp }), call.sdp);
  call.acknowledge();

  await bob.hears({ tone: 400 });
  await eventually(
    "the phone's tone",
    () => page.evaluate(strongestTone),
    (tone) => Math.abs(tone - 700) < 20,
  );
  expect(await weir.metric('weir_legs', { kind: 'webrtc' })).toBe(1);
  expect(await weir.metric('weir_legs', { kind: 'plain' })).toBe(1);
  call.hangUp();
  await until('the call to end', async () => (await weir.metric('weir_rooms')) === 0);
});

async function answerOffer({ sdp, picture }) {
  const isNew = !window.connection;
  window.connection ??= new RTCPeerConnection();
  await connection.setRemoteDescription({ type: 'offer', sdp });
  if (isNew) connection.addTrack(picture ? camera(picture) : microphone(400));
  await connection.setLocalDescription();
  return connection.localDescription.sdp;
}

const inboundOf = async (page) => (await statsOf(page, 'inbound-rtp', 'connection'))[0] ?? {};

test('a plain phone calls a browser, and holds it', { timeout: 120_000 }, async () => {
  const weir = await startNgServer();
  const [alice, page, call] = [await phone(), await browser.blank(weir.url), ngCall(weir.ng)];
  const exchange = async (media: string, keys: object) => {
    const { sdp } = await call.offer(alice.sdp(media), keys);
    return alice.take(await call.answer(await page.evaluate(answerOffer, { sdp })));
  };
  const talk = async () => {
    const { packetsReceived: before = 0 } = await inboundOf(page);
    await until('audio at the browser', async () => {
      alice.send();
      return (await inboundOf(page)).packetsReceived > before + 5;
    });
    await alice.socket.receive(alice.socket.received.length + 10);
    expect(alice.socket.received.at(-1)[1] & 0x7f).toBe(0);
  };
  await exchange('RTP/AVP 0', { 'transport-protocol': 'UDP/TLS/RTP/SAVPF', ICE: 'force' });
  await talk();
  expect(await exchange('RTP/AVP 0\na=sendonly', { 'to-tag': 'b' })).toContain('a=recvonly');
  await exchange('RTP/AVP 0', { 'to-tag': 'b' });
  await talk();
});

test('two browsers have a video call over ng', { timeout: 120_000 }, async () => {
  const weir = await startNgServer();
  const [caller, callee, call] = [
    await browser.blank(weir.url),
    await browser.blank(weir.url),
    ngCall(weir.ng),
  ];
  const offered = await caller.evaluate(async (picture) => {
    window.connection = new RTCPeerConnection();
    connection.addTrack(camera(picture));
    connection.addTransceiver('audio');
    await connection.setLocalDescription();
    return connection.localDescription.sdp;
  }, SMALL);
  const { sdp } = await call.offer(offered);
  const answer = await call.answer(await callee.evaluate(answerOffer, { sdp, picture: SMALL }));
  await caller.evaluate((sdp) => connection.setRemoteDescription({ type: 'answer', sdp }), answer.sdp);
  for (const page of [caller, callee]) {
    const read = () => statsOf(page, 'inbound-rtp', 'connection');
    await eventually('video', read, (all) => all.some(({ framesDecoded }) => framesDecoded > 5));
  }
});
