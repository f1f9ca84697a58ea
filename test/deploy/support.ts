import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { rtp } from '../support/packets.ts';
import { requirePeer } from '../support/peers.ts';
import { apiClient, reservePorts, runWeir, until } from '../support/server.ts';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

export const readText = (path: string) => readFileSync(join(ROOT, path), 'utf8');

/** A folder that is removed when the test ends. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'weir-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Runs a program from the top of the repository. Returns what it printed, and throws that if it fails. */
export function run(program: string, args: string[], input?: string) {
  const { status, stdout, stderr, error } = spawnSync(program, args, { cwd: ROOT, input, encoding: 'utf8' });
  if (status !== 0) throw new Error(`${program} failed: ${error?.message ?? stderr + stdout}`);
  return { stdout, stderr };
}

/** A real Redis on loopback, until the test ends. Resolves with its port. */
export async function startRedis(...flags: string[]) {
  // The first port of a block is its lock.
  const port = (await reservePorts()).first + 1;
  const args = ['--bind', '127.0.0.1', '--port', `${port}`, ...flags];
  const child = spawn(requirePeer('redis-server'), args, { cwd: scratchFolder() });
  const closed = once(child, 'close');
  onTestFinished(async () => void (child.kill('SIGKILL') && (await closed)));
  let log = '';
  child.stdout.on('data', (text) => (log += text));
  await until('Redis to be ready', () => log.includes('Ready to accept connections'));
  return port;
}

/** Starts Weir from a deployment's variables alone, with a wildcard address narrowed to loopback. */
export async function serveWith(variables: Record<string, string>, args = ['serve']) {
  const env = {
    ...variables,
    WEIR_HTTP: variables.WEIR_HTTP.replace(/^0\.0\.0\.0:\d+$/, '127.0.0.1:0'),
    WEIR_NG: variables.WEIR_NG?.replace('0.0.0.0', '127.0.0.1'),
    WEIR_MEDIA_ADDRESS: variables.WEIR_MEDIA_ADDRESS.replace(
      '0.0.0.0',
      variables.WEIR_ANNOUNCE ?? '127.0.0.1',
    ),
  };
  const weir = runWeir(args, env);
  // SIGTERM would wait for the drain.
  onTestFinished(() => void weir.child.kill('SIGKILL'));
  const listening = () => {
    if (weir.output.ended) throw new Error(`weir did not start: ${weir.output.stderr}`);
    return /listening on (\S+) /.exec(weir.output.stdout)?.[1];
  };
  const url = await until('weir to listen', listening, 60_000);
  return { ...weir, ...apiClient(url, env.WEIR_TOKEN), url };
}

/** Sends a packet between two new legs on a shared port, by the address that they are told. Returns that. */
export async function call(weir) {
  const room = await weir.createRoom();
  const [alice, bob] = [await weir.join(room, { port: 'shared' }), await weir.join(room, { port: 'shared' })];
  const { address, port } = alice.leg.local;
  const packet = rtp({ payload: Buffer.alloc(160, 1) });
  alice.rtp.socket.send(packet, port, address);
  await until('the packet', () => bob.rtp.received.some((bytes) => bytes.equals(packet)));
  return { room, address, port };
}
