import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { onTestFinished } from 'vitest';
import { requirePeer } from './peers.ts';
import { apiClient, reservePorts, runWeir, until } from './server.ts';

/** It is removed when the test ends, after whatever was started later has stopped. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'weir-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** A server that can be killed and started again with the same addresses and state: a fresh folder, by default. */
export async function restartable({ state = '', args = [] as string[], env = {} } = {}) {
  const home = scratchFolder();
  const folder = join(home, 'state');
  const ports = await reservePorts();
  const http = `127.0.0.1:${ports.first + 1}`;
  const flags = [`--http=${http}`, `--media-ports=${ports.range}`, '--workers=1', '--drain-timeout=0'];
  const run = (...more: string[]) =>
    runWeir(['serve', ...flags, `--state=${state || folder}`, ...args, ...more], {
      XDG_STATE_HOME: home,
      ...env,
    });
  const weir = {
    ...apiClient(`http://${http}`),
    url: `http://${http}`,
    home,
    folder,
    ports,
    run,
    process: undefined as unknown as ReturnType<typeof run>,
    async start(...more: string[]) {
      weir.process = run(...more);
      const { output } = weir.process;
      await until('weir serve to listen', () => output.ended || output.stdout.includes('listening'), 60_000);
      if (output.ended) throw new Error(`weir serve did not start: ${output.stderr}`);
    },
    kill: () => weir.process.stop('SIGKILL'),
    async restart(...more: string[]) {
      await weir.kill();
      await weir.start(...more);
    },
    legIds: async (room: string) => (await weir.get(`/v1/rooms/${room}/legs`)).items.map(({ id }) => id),
  };
  await weir.start();
  return weir;
}

/** A redis-server on loopback that saves nothing, so each start is an empty one. It ends with the test. */
export async function startRedis({ name = 'redis-server', args = [] as string[] } = {}) {
  const program = requirePeer(name);
  const dir = scratchFolder();
  const port = (await reservePorts()).first + 1;
  const url = `redis://127.0.0.1:${port}`;
  const client = new Redis(url, { lazyConnect: true, retryStrategy: () => 50 }).on('error', () => {});
  let child: ChildProcess;
  const start = async () => {
    child = spawn(program, ['--bind', '127.0.0.1', '--port', `${port}`, '--save', '', '--dir', dir, ...args]);
    let output = '';
    child.stdout.on('data', (text) => (output += text));
    await until('redis-server to listen', () => output.includes('Ready to accept'));
  };
  const stop = async () => {
    if (child.kill('SIGKILL')) await once(child, 'exit');
  };
  onTestFinished(async () => {
    client.disconnect();
    await stop();
  });
  await start();
  /** The node of each room in the cluster's directory. */
  const owners = async () =>
    Object.fromEntries(Object.entries(await client.hgetall('weir:rooms')).filter(([, node]) => node));
  return { url, port, client, owners, start, stop, signal: (name: NodeJS.Signals) => child.kill(name) };
}
