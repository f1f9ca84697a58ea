// One call between two connections of a real Chromium, through a server and over an impaired path.
import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { ffmpeg } from '../../audio/ffmpeg.ts';
import { launchChromium } from '../../support/browser.ts';
import { speech } from '../clips.ts';
import { overWebRtc, type Peer } from '../model.ts';
import type { Path } from './paths.ts';
import { type RelayOptions, startRelay } from './relay.ts';

/** One way, on the viewer's path and on an impaired publisher's. */
const DELAY_MS = 40;
const CLEAN_PUBLISHER_DELAY_MS = 5;
/** Chromium starts low, and takes this long to send all three layers. */
const PUBLISHER_RAMP_UP_MS = 8000;
/** A longer time between two pictures counts as frozen, all of it. */
const FREEZE_MS = 250;
const RFC_8888 = 'WebRTC-RFC8888CongestionControlFeedback/Enabled,offer:true/';
const ROOM = 'quality';

/** Makes a file for Chromium to play in a loop as a device. */
function deviceFile(name: string, source: string, options: string): string {
  const path = fileURLToPath(new URL(`../../../build/${name}`, import.meta.url));
  if (!existsSync(path)) ffmpeg(`-f lavfi -i ${source} ${options} ${path}`);
  return path;
}

function launch(isL4s: boolean) {
  // Noise makes the encoder use all the bitrate that it is allowed.
  const camera = deviceFile(
    'camera.y4m',
    'testsrc2=size=960x540:rate=20,noise=alls=12:allf=t',
    '-t 5 -pix_fmt yuv420p',
  );
  const microphone = deviceFile('microphone.wav', speech('slt'), '-ar 48000');
  return launchChromium([
    '--use-fake-device-for-media-stream',
    '--use-fake-ui-for-media-stream',
    `--use-file-for-fake-video-capture=${camera}`,
    `--use-file-for-fake-audio-capture=${microphone}`,
    '--autoplay-policy=no-user-gesture-required',
    // The picture's height then tells which layer the server chose.
    `--force-fieldtrials=WebRTC-Video-QualityScaling/Disabled/${isL4s ? RFC_8888 : ''}`,
  ]);
}

export type Experience = ReturnType<typeof experience>;

/** What the viewer saw and heard between two readings of page.js, and what its path did meanwhile. */
function experience(before, after, waits: (number | undefined)[]) {
  const queued = waits.filter((wait) => wait !== undefined).sort((a, b) => a - b);
  const shown = after.pictures.slice(before.pictures.length);
  const duration = after.at - before.at;
  let [frozen, last] = [0, before.at];
  for (const { at } of [...shown, after]) {
    if (at - last > FREEZE_MS) frozen += at - last;
    last = at;
  }
  const growth = (kind: string, name: string) => (after[kind][name] ?? 0) - (before[kind][name] ?? 0);
  return {
    firstPicture: after.pictures[0]?.at ?? Number.POSITIVE_INFINITY,
    frozen: (100 * frozen) / duration,
    fps: (1000 * shown.length) / duration,
    lines: shown.reduce((sum, { lines }) => sum + lines / shown.length, 0),
    kbps: (8 * growth('video', 'bytesReceived')) / duration,
    concealed: (100 * growth('audio', 'concealedSamples')) / growth('audio', 'totalSamplesReceived'),
    queuing95: queued[Math.floor(0.95 * queued.length)] ?? 0,
    lost: 100 * (1 - queued.length / waits.length),
    marked: (100 * growth('video', 'packetsReceivedWithCe')) / growth('video', 'packetsReceived'),
    audioBuffer: (1000 * growth('audio', 'jitterBufferDelay')) / growth('audio', 'jitterBufferEmittedCount'),
  };
}

export async function call(
  peer: Peer,
  { of, impairment }: Path,
  seed: number,
  warmUp: number,
  seconds: number,
) {
  const isL4s = impairment.markAboveMs !== undefined;
  const closers: (() => unknown)[] = [];
  try {
    const { signalling, url, stop } = await peer.start(
      overWebRtc({ rooms: 1, publishers: 1, viewers: 1, videoKbps: 0 }),
    );
    closers.push(stop);
    const browser = await launch(isL4s);
    closers.push(() => browser.close());
    const page = await browser.newPage();
    await page.goto(`${url}/healthz`);
    await page.addScriptTag({ path: fileURLToPath(new URL('page.js', import.meta.url)) });

    /** Connects one party, with a relay in place of the server's candidates. */
    async function join(party: Path['of'], options: Omit<RelayOptions, 'serverPort' | 'seed'>) {
      const offer: string = await page.evaluate(`study.${party}.offer()`);
      const answer = await (party === 'viewer'
        ? signalling.watch(ROOM, { offer })
        : signalling.publish(ROOM, offer));
      const serverPort = Number(/ udp \d+ \S+ (\d+) typ host/i.exec(answer)[1]);
      const relay = startRelay({ ...options, serverPort, seed });
      closers.push(relay.close);
      const relayed = answer
        .replace(/^a=candidate:\S+ \d tcp .*\r\n/gim, '')
        .replace(/\d+(?= typ host)/g, `${relay.port}`);
      await page.evaluate(`study.${party}.accept(${JSON.stringify(relayed)})`);
      return relay;
    }

    await signalling.createRoom(ROOM, isL4s ? { ecn: 'l4s' } : {});
    const { loss, meanBurst } = impairment;
    await join(
      'publisher',
      of === 'publisher'
        ? { toServer: impairment, delayMs: DELAY_MS }
        : { delayMs: CLEAN_PUBLISHER_DELAY_MS },
    );
    await sleep(PUBLISHER_RAMP_UP_MS);
    const { waitsToClient } = await join('viewer', {
      delayMs: DELAY_MS,
      ...(of === 'viewer' && { toClient: impairment, toServer: { loss, meanBurst } }),
    });
    await sleep(1000 * warmUp);
    const before = await page.evaluate('study.read()');
    waitsToClient.length = 0;
    await sleep(1000 * seconds);
    return experience(before, await page.evaluate('study.read()'), waitsToClient);
  } finally {
    for (const close of closers.reverse()) await close();
  }
}
