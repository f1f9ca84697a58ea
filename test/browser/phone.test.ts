import { expect, test } from 'vitest';
import { eventually, useBrowser } from '../support/browser.ts';
import { startNgServer } from '../support/ng.ts';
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
  const [phone, sip] = await Promise.all([
    startBaresip(proxy.port, 'bob', { tone: 700 }),
    sipClient(proxy.port),
  ]);
  const page = await browser.blank(weir.url);
  const call = await sip.invite('bob', await page.evaluate(makeOffer));
  await page.evaluate((sdp) => connection.setRemoteDescription({ type: 'answer', sdp }), call.sdp);
  call.acknowledge();

  await phone.hears({ tone: 400 });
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
