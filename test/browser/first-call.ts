// Run by firefox.test.ts in a network namespace. It does what the start-up text says, opens the conference page in
// Firefox and in Chromium, and prints what each has received.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { chromium } from 'playwright-core';
import { launchFirefox } from '../support/firefox.ts';

const [firefoxProgram, chromiumProgram] = process.argv.slice(2);
const MAIN = new URL('../../dist/cli/main.js', import.meta.url).pathname;

/** Starts Weir as `npm start` does, and resolves with what it prints. */
async function serve(args: string[]) {
  const env = { npm_lifecycle_event: 'start', WEIR_STATE: 'none', WEIR_WORKERS: '1', WEIR_LOG_LEVEL: 'warn' };
  const child = spawn(process.execPath, [MAIN, 'serve', ...args], {
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  let text = '';
  for await (const line of createInterface(child.stdout)) {
    text += `${line}\n`;
    if (line.startsWith('Operator page')) break;
  }
  return { text, stop: () => child.kill('SIGKILL') && once(child, 'exit') };
}

function prepare() {
  const capture = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
  navigator.mediaDevices.getUserMedia = ({ audio, video }) =>
    capture({
      audio: audio && { echoCancellation: false },
      video: video && { width: 160, height: 90, frameRate: 5 },
    });
  window.RTCPeerConnection = new Proxy(RTCPeerConnection, {
    construct(Connection, args) {
      window.connection = new Connection(...args);
      return window.connection;
    },
  });
}

async function received() {
  const totals = { frames: 0, audioPackets: 0 };
  for (const entry of (await window.connection?.getStats())?.values() ?? []) {
    if (entry.type !== 'inbound-rtp') continue;
    if (entry.kind === 'video') totals.frames += entry.framesDecoded ?? 0;
    else totals.audioPackets += entry.packetsReceived ?? 0;
  }
  return totals;
}

const first = await serve([]);
await first.stop();
const [, command, flags] = /For Firefox, run: (npm start -- (.*))/.exec(first.text);
const weir = await serve(flags.split(' '));
const [, url] = /Video call: (\S+)/.exec(weir.text);

const fakes = ['--use-fake-device-for-media-stream=fps=5', '--use-fake-ui-for-media-stream', '--disable-gpu'];
const browsers = await Promise.all([
  launchFirefox(firefoxProgram),
  chromium.launch({ executablePath: chromiumProgram, args: fakes }),
]);
const pages = [browsers[0], await browsers[1].newPage()];
for (const page of pages) {
  await page.addInitScript(prepare);
  await page.goto(url);
}
let totals = [];
const deadline = Date.now() + 40_000;
do {
  await sleep(200);
  totals = await Promise.all(pages.map((page) => page.evaluate(received)));
} while (Date.now() < deadline && totals.some(({ frames, audioPackets }) => frames < 5 || audioPackets < 5));
console.log(JSON.stringify({ command, hintedAgain: weir.text.includes('Firefox'), totals }));
await Promise.all([...browsers.map((browser) => browser.close()), weir.stop()]);
