import { setTimeout as sleep } from 'node:timers/promises';
import { type Browser, chromium, type Page } from 'playwright-core';
import { afterAll, onTestFinished } from 'vitest';
import { FRAME_CIPHER } from './frame-cipher.ts';
import { beforeAllWith, requirePeer } from './peers.ts';
import type { Relay } from './relay.ts';

const DISABLED_FEATURES = [
  'WebRtcHideLocalIpsWithMdns',
  // Even headless, each window would render its toolbar and pop-ups as web pages, and keep a spare process.
  'InitialWebUI',
  'PreloadTopChromeWebUI',
  'SpareRendererForSitePerProcess',
  'WebUIOmniboxAimPopup',
  'WebUIOmniboxFullPopup',
  'WebUIOmniboxPopup',
  'WebUIReloadButton',
];

/** A Chromium that can reach Weir on loopback. */
export function launchChromium(flags: string[] = []) {
  return chromium.launch({
    executablePath: requirePeer('chromium'),
    args: [
      '--allow-loopback-in-peer-connection',
      '--disable-background-networking',
      `--disable-features=${DISABLED_FEATURES}`,
      ...flags,
    ],
  });
}

const FLAGS = [
  '--use-fake-device-for-media-stream=fps=5',
  '--use-fake-ui-for-media-stream',
  '--autoplay-policy=no-user-gesture-required',
  '--disable-gpu',
];

/** `noise` makes a picture that takes whatever bitrate the encoder is allowed. */
export type Picture = { width: number; height: number; fps: number; noise?: boolean };
export const SMALL: Picture = { width: 160, height: 90, fps: 10 };
/** The smallest that Chromium sends in two layers, and in three. */
export const TWO_LAYERS: Picture = { width: 480, height: 270, fps: 10 };
export const THREE_LAYERS: Picture = { width: 960, height: 540, fps: 10 };

export interface Joining {
  name?: string;
  token?: string;
  video?: Picture;
  /** The frequency of a tone to send, in Hz. */
  tone?: number;
  /** Further options for `Call`. */
  options?: object;
  /** Encrypts media end to end. */
  encrypt?: boolean;
  via?: Relay;
  /** A pattern and its replacement, applied to the offers that Weir gets or the answers that the browser gets. */
  editOffer?: [RegExp, string];
  editAnswer?: [RegExp, string];
}

/** One Chromium for the calling file. Its pages close with the test that opened them. */
export function useBrowser(moreFlags: string[] = []) {
  let browser: Browser;
  beforeAllWith(['chromium'], async () => {
    browser = await launchChromium([...FLAGS, ...moreFlags]);
  });
  afterAll(() => browser?.close());

  async function open(url: string, prepare?: (page: Page) => Promise<unknown>) {
    const page = await browser.newPage();
    onTestFinished(() => page.close());
    await prepare?.(page);
    await page.goto(url);
    return page;
  }

  /** A blank page at a server's origin, with `camera(picture)` and `microphone(tone)`, which make tracks. */
  const blank = (url: string) => open(`${url}/healthz`, (page) => page.addInitScript(installSources));

  /** Starts to join with the client library. The page has `call`, its `first` connection, and its `events` as [name, value]. */
  async function start(weir: { url: string }, room: string, { via, ...joining }: Joining = {}) {
    const page = await blank(weir.url);
    await page.evaluate("import('/web/client/index.js').then((client) => { window.client = client; })");
    const editAnswer = via ? [/ \d+ typ host/g, ` ${via.port} typ host`] : joining.editAnswer;
    await page.evaluate(startCall, { ...joining, editAnswer, room, cipher: joining.encrypt && FRAME_CIPHER });
    return page;
  }

  /** Resolves once the call is connected. `id` is the leg's. */
  async function join(weir: { url: string }, room: string, joining: Joining = {}) {
    const page = await start(weir, room, joining);
    const id: string = await page.evaluate('joined.then(() => call.id)');
    /** The `inbound-rtp` statistics of what a leg sends to this one, once there are any. */
    const inbound = (from: string, kind = 'video') => page.evaluate(readInbound, { from, kind });
    return {
      page,
      id,
      inbound,
      stats: (type: string) => statsOf(page, type, 'call.connection'),
      /** Waits until `count` more frames from a leg have been decoded, ending at `width` if that is given. */
      async decodes(from: string, { count = 10, width = 0 } = {}) {
        const fits = (stats) => stats?.framesDecoded > 0 && (!width || stats.frameWidth === width);
        const first = await eventually(`video from ${from}`, () => inbound(from), fits);
        const enough = (stats) => fits(stats) && stats.framesDecoded >= first.framesDecoded + count;
        return eventually(`${count} more frames from ${from}`, () => inbound(from), enough);
      },
      /** Waits until sound from a leg is being played. */
      async hears(from: string) {
        const before = (await inbound(from, 'audio'))?.totalAudioEnergy ?? 0;
        const louder = (stats) => stats?.totalAudioEnergy > before + 0.001;
        return eventually(`sound from ${from}`, () => inbound(from, 'audio'), louder);
      },
    };
  }

  return { open, blank, start, join };
}

/** Reads until `accept` is content, and shows the last reading if it never is. */
export async function eventually<T>(what: string, read: () => Promise<T>, accept: (value: T) => unknown) {
  const deadline = Date.now() + 40_000;
  for (;;) {
    const value = await read();
    if (accept(value)) return value;
    if (Date.now() > deadline) throw new Error(`Timed out waiting for ${what}: ${JSON.stringify(value)}`);
    await sleep(200);
  }
}

/** The `getStats` entries of one type, from the peer connection that `expression` names in the page. */
export async function statsOf(page: Page, type: string, expression: string) {
  const all = await page.evaluate(`${expression}.getStats().then((report) => [...report.values()])`);
  return all.filter((entry) => entry.type === type);
}

// The rest runs in the page.

function installSources() {
  window.camera = ({ width, height, fps, noise }) => {
    const canvas = Object.assign(document.createElement('canvas'), { width, height });
    const pen = canvas.getContext('2d', { alpha: false });
    const anywhere = (limit) => Math.floor(Math.random() * limit);
    setInterval(() => {
      for (let i = 0; i < (noise ? (width * height) / 400 : 3); i++) {
        pen.fillStyle = `hsl(${anywhere(360)} 70% ${20 + anywhere(60)}%)`;
        pen.fillRect(anywhere(width), anywhere(height), 13, 13);
      }
    }, 1000 / fps);
    const [track] = canvas.captureStream().getTracks();
    return track;
  };
  window.microphone = (frequency) => {
    const audio = new AudioContext();
    const oscillator = new OscillatorNode(audio, { frequency });
    const output = oscillator
      .connect(new GainNode(audio, { gain: 0.3 }))
      .connect(audio.createMediaStreamDestination());
    oscillator.start();
    return output.stream.getTracks()[0];
  };
}

async function startCall({ room, name, token, video, tone, options, cipher, editOffer, editAnswer }) {
  const worker = cipher && new Worker(URL.createObjectURL(new Blob([cipher])));
  const encrypt = ({ direction, sender, receiver }) => {
    const isSender = direction === 'sendonly';
    (isSender ? sender : receiver).transform = new RTCRtpScriptTransform(worker, { isSender });
  };
  const prepareTransceiver = worker && encrypt;
  const call = new client.Call({ url: location.origin, room, name, token, prepareTransceiver, ...options });
  const { connection } = call;
  if (editAnswer) {
    const take = connection.setRemoteDescription.bind(connection);
    connection.setRemoteDescription = ({ type, sdp }) => take({ type, sdp: sdp.replace(...editAnswer) });
  }
  if (editOffer) {
    const get = () => ({ sdp: connection.pendingLocalDescription.sdp.replace(...editOffer) });
    Object.defineProperty(connection, 'localDescription', { get });
  }
  const events = [];
  for (const event of ['state', 'participant', 'left', 'track', 'trackEnded', 'speaker', 'close']) {
    call.on(event, (value) => events.push([event, value?.code ?? value]));
  }
  // Chromium decodes audio only while something plays it.
  call.on('track', ({ track }) => {
    if (track.kind !== 'audio') return;
    document.body.append(Object.assign(new Audio(), { srcObject: new MediaStream([track]), autoplay: true }));
  });
  if (tone) await call.publish('microphone', microphone(tone));
  if (video) await call.publish('camera', camera(video));
  // A loaded machine must not make Chromium shrink the picture.
  connection.addEventListener('connectionstatechange', () => {
    for (const sender of connection.getSenders().filter(({ track }) => track?.kind === 'video')) {
      sender
        .setParameters({ ...sender.getParameters(), degradationPreference: 'maintain-resolution' })
        .catch(() => {});
    }
  });
  Object.assign(window, { call, first: connection, events, joined: call.join() });
  joined.catch(() => {});
}

async function readInbound({ from, kind }) {
  const remote = call.tracks.findLast(
    ({ participant = from, track }) => participant === from && track.kind === kind,
  );
  if (!remote) return undefined;
  const report = await call.connection.getStats(remote.track);
  return [...report.values()].find(({ type }) => type === 'inbound-rtp');
}
