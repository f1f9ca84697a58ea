import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { eventually, statsOf, useBrowser } from '../support/browser.ts';
import { requirePeer } from '../support/peers.ts';
import { ffmpeg } from '../support/recordings.ts';
import { scratchFolder } from '../support/restarts.ts';
import { startServer } from '../support/server.ts';

const browser = useBrowser();

test("a WHEP viewer decodes ffmpeg's H.264 from its only key frame, whose sets are only in SDP", async () => {
  const clip = join(scratchFolder(), 'clip.mp4');
  ffmpeg(
    `-f lavfi -i testsrc2=s=320x180:r=25:d=1 -vf loop=60:25 -c:v libx264 -preset ultrafast -b:v 500k -g 9999 ${clip}`,
  );
  const [sets] = /sprop-parameter-sets=[^;\s]+/.exec(
    String(ffmpeg(`-i ${clip} -c copy -t 0 -packetsize 1200 -y -f rtp /dev/null`)),
  );
  const weir = await startServer();
  const room = await weir.createRoom({ mode: 'sfu' });
  const codecs = [
    { name: 'h264', payloadType: 96, fmtp: `packetization-mode=1;profile-level-id=42e01f;${sets}` },
  ];
  const leg = await weir.createLeg(room, { codecs, direction: 'sendonly' });
  const args = `-v error -re -i ${clip} -c copy -f rtp rtp://127.0.0.1:${leg.local.port}?pkt_size=1200`;
  const page = await browser.blank(weir.url);
  const sender = spawn(requirePeer('ffmpeg'), args.split(' '), { stdio: 'ignore' });
  onTestFinished(() => void sender.kill('SIGKILL'));
  await eventually(
    'video',
    () => weir.stats(room, leg.id),
    ({ streams }) => streams.length > 0,
  );
  await sleep(2000);

  await page.evaluate(async (room) => {
    window.pc = new RTCPeerConnection();
    pc.addTransceiver('video', { direction: 'recvonly' });
    await pc.setLocalDescription();
    const headers = { 'content-type': 'application/sdp' };
    const reply = await fetch(`/whep/${room}`, { method: 'POST', headers, body: pc.localDescription.sdp });
    await pc.setRemoteDescription({ type: 'answer', sdp: await reply.text() });
  }, room);
  const inbound = async () => (await statsOf(page, 'inbound-rtp', 'pc'))[0];
  const stats = await eventually('75 frames', inbound, (each) => each?.framesDecoded > 75);
  expect(stats).toMatchObject({ keyFramesDecoded: 1, frameWidth: 320 });
  expect(await weir.metric('weir_key_frame_replays_total')).toBe(1);
});
