import { spawn } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer, isIPv6 } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import WebSocket from 'ws';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

/** Below both Weir's default range and the kernel's ephemeral one. */
const POOL = { first: 10_000, blocks: 100, blockSize: 100 };

/**
 * Polls until `probe` gives something truthy, and returns that. A slow probe, such as a request to a server,
 * is repeated less often, so that waiting leaves the CPU to other tests.
 */
export async function until<T>(what: string, probe: () => T | Promise<T>, timeout = 20_000) {
  const deadline = Date.now() + timeout;
  for (;;) {
    const startedAt = Date.now();
    const found = await probe();
    if (found) return found;
    if (Date.now() > deadline) throw new Error(`Timed out waiting for ${what}`);
    await sleep(Math.min(20 + 8 * (Date.now() - startedAt), 150));
  }
}

/** Inside a test, `close` runs when it ends. In `beforeAll`, closing is up to the caller. */
function closeAfterTest(close: () => unknown) {
  try {
    onTestFinished(async () => void (await close()));
  } catch {}
}

/** A server can outlive a test run that was killed, and then has its first port but no lock. */
async function isFree(port: number) {
  const socket = createSocket('udp4').bind(port, '127.0.0.1');
  const [{ status }] = await Promise.allSettled([once(socket, 'listening')]);
  await once(socket.close(), 'close');
  return status === 'fulfilled';
}

/**
 * UDP ports that no other test process is using; `first` is even. A block is locked by listening on the
 * TCP port with its last number, which the kernel releases however the process ends.
 */
export async function reservePorts(count = POOL.blockSize) {
  const blocks = Math.ceil(count / POOL.blockSize);
  return until('a free block of ports', async () => {
    const first = POOL.first + POOL.blockSize * Math.floor(Math.random() * (POOL.blocks - blocks + 1));
    const locks = Array.from({ length: blocks }, (_, index) =>
      createServer()
        .listen(first + (index + 1) * POOL.blockSize - 1, '127.0.0.1')
        .unref(),
    );
    const release = () => {
      for (const lock of locks) lock.close();
    };
    const outcomes = await Promise.allSettled(locks.map((lock) => once(lock, 'listening')));
    if (outcomes.some(({ status }) => status === 'rejected') || !(await isFree(first))) return release();
    closeAfterTest(release);
    const last = first + count - 1;
    return { first, last, range: `${first}-${last}`, release };
  });
}

/** Runs the built `weir` command, without the caller's WEIR_* variables. */
export function runWeir(args: string[], env: Record<string, string> = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('WEIR_'));
  const child = spawn(process.execPath, [MAIN, ...args], {
    env: { ...Object.fromEntries(inherited), ...env },
  });
  const output = { stdout: '', stderr: '', ended: false };
  child.stdout.on('data', (text) => (output.stdout += text));
  child.stderr.on('data', (text) => (output.stderr += text));
  const exited = once(child, 'close').then(([code]) => Object.assign(output, { ended: true, code }));
  const stop = (signal: NodeJS.Signals = 'SIGTERM') => {
    child.kill(signal);
    return exited;
  };
  closeAfterTest(stop);
  return { child, output, exited, stop };
}

export interface ServerOptions {
  /** More flags. They win over the helper's, which ask for one worker. */
  args?: string[];
  env?: Record<string, string>;
  /** Given to the server, and sent with each request. */
  token?: string;
  /** The size of the media range. */
  ports?: number;
}

/** Starts `weir serve` on free ports. It is stopped when the test ends; from `beforeAll`, call `stop`. */
export async function startServer({ args = [], env, token, ports: count }: ServerOptions = {}) {
  const ports = await reservePorts(count);
  const flags = [
    '--http=127.0.0.1:0',
    `--media-ports=${ports.range}`,
    '--workers=1',
    '--state=none',
    '--drain-timeout=0',
  ];
  const weir = runWeir(['serve', ...flags, ...(token ? [`--token=${token}`] : []), ...args], env);
  void weir.exited.then(ports.release);
  const listening = () => {
    if (weir.output.ended) throw new Error(`weir serve did not start: ${weir.output.stderr}`);
    return /listening on (\S+) /.exec(weir.output.stdout)?.[1];
  };
  const url = await until('weir serve to listen', listening, 60_000);
  return { ...weir, ...apiClient(url, token), url, ports };
}

export type TestServer = Awaited<ReturnType<typeof startServer>>;

export function apiClient(url: string, token?: string) {
  const credentials = token ? { authorization: `Bearer ${token}` } : {};

  /** Resolves whatever the status. A string or a buffer is sent as it is, anything else as JSON. */
  async function request(method: string, path: string, body?: unknown, headers = {}) {
    const raw = body === undefined || typeof body === 'string' || Buffer.isBuffer(body);
    const response = await fetch(url + path, {
      method,
      headers: { 'content-type': 'application/json', ...credentials, ...headers },
      body: raw ? body : JSON.stringify(body),
    });
    const text = await response.text();
    const isJson = response.headers.get('content-type')?.includes('json');
    return { status: response.status, headers: response.headers, body: isJson ? JSON.parse(text) : text };
  }

  /** These resolve with the body, and throw at an error status. */
  const expecting = (method: string) => async (path: string, body?: unknown) => {
    const reply = await request(method, path, body);
    if (reply.status >= 400) throw new Error(`${method} ${path}: ${reply.status} ${reply.body.detail}`);
    return reply.body;
  };
  const [get, post, patch, remove] = ['GET', 'POST', 'PATCH', 'DELETE'].map(expecting);

  return {
    request,
    get,
    post,
    patch,
    delete: remove,
    /** Resolves with the room's id. */
    createRoom: async (body = {}): Promise<string> =>
      (await post('/v1/rooms', { mode: 'translator', ...body })).id,
    createLeg: (room: string, body: object) => post(`/v1/rooms/${room}/legs`, body),
    stats: (room: string, leg: string) => get(`/v1/rooms/${room}/legs/${leg}/stats`),

    /** A PCMU leg, unless `body` says otherwise, with a UDP client as its endpoint. */
    async join(room: string, body = {}) {
      const client = await udpPair();
      const remote = { address: '127.0.0.1', port: client.rtp.port };
      const leg = await post(`/v1/rooms/${room}/legs`, { codecs: ['pcmu'], remote, ...body });
      return { ...client, leg, send: (packet: Uint8Array) => client.rtp.send(packet, leg.local.port) };
    },

    /** The sum of the series that have these labels. It throws if there is none. */
    async metric(name: string, labels: Record<string, string | number> = {}) {
      const lines = (await get('/metrics'))
        .split('\n')
        .filter((line) => line.split(/[{ ]/)[0] === name)
        .filter((line) =>
          Object.entries(labels).every(([label, value]) => line.includes(`${label}="${value}"`)),
        );
      if (lines.length === 0) throw new Error(`/metrics has no ${name} with ${JSON.stringify(labels)}`);
      return lines.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
    },

    /** Collects events from now on. `next` waits for one with these fields that it has not yet returned. */
    async events(query = '') {
      const socket = new WebSocket(`${url.replace('http', 'ws')}/v1/events${query}`, {
        headers: credentials,
      });
      const all = [];
      const returned = new Set();
      socket.on('message', (data) => all.push(JSON.parse(String(data))));
      await once(socket, 'open');
      const next = async (type: string, fields = {}) => {
        const wanted = Object.entries({ type, ...fields });
        const event = await until(`a ${type} event`, () =>
          all.find((one) => !returned.has(one) && wanted.every(([name, value]) => one[name] === value)),
        );
        returned.add(event);
        return event;
      };
      return { socket, all, next };
    },
  };
}

/** A loopback UDP socket that keeps what it receives. */
export async function udpClient({ port = 0, address = '127.0.0.1' } = {}) {
  const socket = createSocket(isIPv6(address) ? 'udp6' : 'udp4').unref();
  const received: Buffer[] = [];
  socket.on('message', (packet) => received.push(packet));
  await once(socket.bind(port, address), 'listening').catch((error) => {
    socket.close();
    throw error;
  });
  let open = true;
  const close = () => {
    if (open) socket.close();
    open = false;
  };
  closeAfterTest(close);
  return {
    socket,
    port: socket.address().port,
    received,
    close,
    send: (packet: Uint8Array, to: number) => socket.send(packet, to, address),
    /** Resolves with all that has arrived, once that is at least `count` packets. */
    receive: (count = 1) => until(`${count} packets`, () => received.length >= count && received),
  };
}

/** Clients on an even port and the next, for RTP and RTCP. */
export function udpPair(address = '127.0.0.1') {
  return until('a free pair of ports', async () => {
    const one = await udpClient({ address });
    const other = await udpClient({ address, port: one.port ^ 1 }).catch(one.close);
    return other && (one.port % 2 ? { rtp: other, rtcp: one } : { rtp: one, rtcp: other });
  });
}
