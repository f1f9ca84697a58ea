// How many calls a second a SIP proxy can set up and end over ng, beside rtpengine.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Options } from '../model.ts';
import { launch } from '../processes.ts';
import { printTable, thousands } from '../report.ts';

const MAIN = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url));
/** Each of a proxy's processes waits for its reply, so this many requests are under way at once. */
const PROCESSES = 16;
const TIMEOUT_MS = 5000;
const MS_PER_TICK = 10;

const text = (value: string) => `${value.length}:${value}`;
const sdp = (user: string, port: number) =>
  [
    ...['v=0', `o=${user} 1 1 IN IP4 127.0.0.1`, 's=-', 'c=IN IP4 127.0.0.1', 't=0 0'],
    ...[`m=audio ${port} RTP/AVP 8 0 101`, 'a=rtpmap:8 PCMA/8000', 'a=rtpmap:0 PCMU/8000'],
    ...['a=rtpmap:101 telephone-event/8000', 'a=fmtp:101 0-16', 'a=ptime:20', 'a=sendrecv', ''],
  ].join('\r\n');

/** What Kamailio sends for one call, in bencode, after the Call-ID. */
const FLAGS = '8:supportsl10:load limite7:replacel6:origine13:received-froml3:IP49:127.0.0.1e8:from-tag1:a';
const OFFER = `${FLAGS}3:sdp${text(sdp('alice', 5004))}7:command5:offere`;
const ANSWER = `${FLAGS}6:to-tag1:b3:sdp${text(sdp('bob', 5006))}7:command6:answere`;
const DELETE = '8:from-tag1:a12:delete delayi0e7:command6:deletee';

let cookies = 0;

/** One process of a proxy. Its requests fail unless the result is `expected`. */
function proxy(port: number) {
  const socket = createSocket('udp4').unref();
  let take = (_: Buffer) => {};
  socket.on('message', (reply) => take(reply));
  const ask = (body: string, expected = '6:result2:ok', timeout = TIMEOUT_MS) =>
    new Promise<void>((resolve, reject) => {
      const timer = setTimeout(reject, timeout, new Error(`Port ${port} did not reply`));
      take = (reply) => {
        clearTimeout(timer);
        if (reply.includes(expected) && !reply.includes('7:warning')) resolve();
        else reject(new Error(`Port ${port} replied ${reply}`));
      };
      socket.send(`${cookies++} ${body}`, port, '127.0.0.1');
    });
  return { ask, close: () => once(socket.close(), 'close') };
}

function cpuTime(pid: number): number {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11);
  return MS_PER_TICK * (Number(user) + Number(system));
}

async function measure({ port, pid }: { port: number; pid: number }, seconds: number) {
  const waits: number[] = [];
  const [start, cpu] = [performance.now(), cpuTime(pid)];
  const work = async () => {
    const { ask, close } = proxy(port);
    while (performance.now() < start + 1000 * seconds) {
      const call = `d7:call-id${text(`call-${cookies}@127.0.0.1`)}`;
      const asked = performance.now();
      await ask(call + OFFER);
      waits.push(performance.now() - asked);
      await ask(call + ANSWER);
      await ask(call + DELETE);
    }
    await close();
  };
  await Promise.all(Array.from({ length: PROCESSES }, work));
  return {
    rate: (1000 * waits.length) / (performance.now() - start),
    cost: (cpuTime(pid) - cpu) / waits.length,
    p99: waits.sort((a, b) => a - b)[Math.floor(0.99 * waits.length)],
  };
}

const median = (values: number[]) => values.toSorted((a, b) => a - b)[values.length >> 1];

export default async function setUps({ runs, warmUp = 4, seconds = 2 }: Options) {
  const folder = mkdtempSync(join(tmpdir(), 'weir-bench-'));
  const weir = (state: string) => (port: number, first: number) => [
    ...[process.execPath, MAIN, 'serve', '--http=127.0.0.1:0', '--workers=1', '--log-level=warn'],
    ...[`--ng=127.0.0.1:${port}`, `--media-ports=${first}-${first + 9999}`, `--state=${state}`],
  ];
  const rtpengine = (port: number, first: number) => [
    ...[
      'rtpengine',
      '--config-file=none',
      '-f',
      '-E',
      '--table=-1',
      '--log-level=4',
      '--interface=127.0.0.1',
    ],
    ...[`--listen-ng=127.0.0.1:${port}`, `--port-min=${first}`, `--port-max=${first + 9999}`],
  ];
  const commands = { rtpengine, 'Weir, state off': weir('none'), 'Weir, state in a folder': weir(folder) };

  const servers = [];
  for (const [index, [name, command]] of Object.entries(commands).entries()) {
    const port = 2223 + index;
    const { ask } = proxy(port);
    const server = await launch(command(port, 10_000 * (index + 1)), () =>
      ask('d7:command4:pinge', 'pong', 200),
    );
    servers.push({ ...server, name, port, results: [] });
  }
  try {
    for (const server of servers) await measure(server, warmUp);
    for (let run = 0; run < runs; run++) {
      for (const server of servers) server.results.push(await measure(server, seconds));
    }
  } finally {
    await Promise.all(servers.map(({ stop }) => stop()));
    rmSync(folder, { recursive: true });
  }

  const rates = servers.map(({ results }) => results.map(({ rate }) => rate));
  printTable(
    servers.map(({ name, results }, index) => ({
      'set-ups': name,
      'calls a second': thousands(median(rates[index]), 10),
      'least to most': `${thousands(Math.min(...rates[index]), 10)} to ${thousands(Math.max(...rates[index]), 10)}`,
      'CPU ms a call': median(results.map(({ cost }) => cost)).toFixed(2),
      'offer p99 ms': median(results.map(({ p99 }) => p99)).toFixed(1),
    })),
  );
  const share = median(rates[1]) / median(rates[0]);
  if (share < 1)
    console.log(`MISSED: with state off, Weir sets up ${(100 * share).toFixed(0)}% of rtpengine's calls`);
  return share >= 1;
}
