import { expect, test } from 'vitest';
import { decibels, separate } from '../audio/signals.ts';
import { eventually, useBrowser } from '../support/browser.ts';
import { ffmpegPlayer, ffmpegSender, gstreamerPlayer, gstreamerSender } from '../support/media.ts';
import { readRtp } from '../support/packets.ts';
import { reservePorts, startServer, udpPair, until } from '../support/server.ts';

const browser = useBrowser();
const TONES = { chromium: 500, ffmpeg: 1130, gstreamer: 1870 };
const LOOPBACK = '127.0.0.1';

/** A sender and a player are two processes, and a leg has one address: this stands at it for both. */
async function phone(weir, room, body, playerPort) {
  const { leg, rtp, send } = await weir.join(room, body);
  const microphone = (await udpPair()).rtp;
  microphone.socket.on('message', send);
  rtp.socket.on('message', (packet) => rtp.send(packet, playerPort));
  const sdp = leg.sdp.replace(/m=audio \d+/, `m=audio ${playerPort}`).replace(/a=rtcp:.*\r\n/, '');
  return { leg: { ...leg, sdp }, input: { address: LOOPBACK, port: microphone.port }, microphone, rtp };
}

async function call({ room, tone }) {
  const connection = new RTCPeerConnection();
  connection.addTrack(microphone(tone));
  await connection.setLocalDescription();
  const reply = await fetch(`/v1/rooms/${room}/legs`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ sdp: connection.localDescription.sdp }),
  });
  await connection.setRemoteDescription({ type: 'answer', sdp: (await reply.json()).sdp });
  const [receiver] = connection.getReceivers();
  const stream = new MediaStream([receiver.track]);
  // Chromium decodes audio only while something plays it.
  document.body.append(Object.assign(new Audio(), { srcObject: stream, autoplay: true }));
  const audio = new AudioContext({ sampleRate: 8000 });
  const analyser = audio.createMediaStreamSource(stream).connect(new AnalyserNode(audio, { fftSize: 8192 }));
  window.record = () => {
    const samples = new Float32Array(8000);
    analyser.getFloatTimeDomainData(samples);
    return [...samples];
  };
  window.receiver = receiver;
}

test('Chromium, ffmpeg and GStreamer each hear the other two, and themselves 40 dB lower', async () => {
  const weir = await startServer();
  const room = await weir.createRoom({ mode: 'mixer' });
  const { first } = await reservePorts();
  const pcmu = await phone(weir, room, { codecs: ['pcmu'], ptime: 30 }, first);
  const pcma = await phone(weir, room, { codecs: ['pcma'] }, first + 2);
  const options = '-af aresample=8000,asetnsamples=240';
  ffmpegSender(pcmu.input, { audio: 'pcmu', frequency: TONES.ffmpeg, options });
  gstreamerSender(pcma.input, TONES.gstreamer);
  const page = await browser.blank(weir.url);
  await page.evaluate(call, { room, tone: TONES.chromium });
  const ears = {
    chromium: () => page.evaluate('record()'),
    ffmpeg: ffmpegPlayer(pcmu.leg).record,
    gstreamer: gstreamerPlayer(pcma.leg, { address: LOOPBACK, port: first + 2 }).record,
  };

  for (const [name, record] of Object.entries(ears)) {
    const measure = async () => {
      const samples = await record();
      const level = (hertz) => decibels(separate(samples, hertz, 8000).wanted);
      const others = Object.values(TONES).filter((hertz) => hertz !== TONES[name]);
      return { own: level(TONES[name]), others: Math.min(...others.map(level)) };
    };
    // The faintest is sent at -21 dB. A stall on a loaded machine smears a tone, and so spoils that second.
    await eventually(
      `${name} to hear the others alone`,
      measure,
      ({ own, others }) => others > -25 && own < others - 40,
    );
  }
  for (const { received } of [pcmu.microphone, pcmu.rtp])
    expect(readRtp(received.at(-1)).payload).toHaveLength(240);
  expect(await page.evaluate('receiver.getContributingSources().length')).toBe(2);
}, 120_000);

test('digits go out by REST, and come in as events', async () => {
  const weir = await startServer();
  const room = await weir.createRoom({ mode: 'mixer' });
  const events = await weir.events();
  const { leg, rtp, send } = await weir.join(room, { codecs: ['pcmu', 'telephone-event'] });
  const path = `/v1/rooms/${room}/legs/${leg.id}/dtmf`;
  expect((await weir.request('POST', path, { digits: '5', duration: 80 })).status).toBe(204);
  const isFinal = (packet) => readRtp(packet).payloadType !== 0 && readRtp(packet).payload[1] & 0x80;
  const report = Buffer.from(await until('a digit', () => rtp.received.find(isFinal)));
  report.writeUInt32BE(1, 8);
  send(report);
  expect(await events.next('dtmf.received')).toMatchObject({ leg: leg.id, digit: '5', duration: 80 });
  expect(await weir.request('POST', path, { digits: 'x' })).toMatchObject({ status: 400 });
});
