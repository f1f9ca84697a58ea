import { randomUUID } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { type ServerOptions, startServer, until } from './server.ts';

const PROBE = fileURLToPath(new URL('probe.cjs', import.meta.url));

/** A real server with one worker, whose memory can be looked into. */
export async function startProbedServer(options: ServerOptions = {}) {
  const server = await startServer({ ...options, env: { NODE_OPTIONS: `--require "${PROBE}"` } });
  const proc = `/proc/${server.child.pid}`;

  async function ask(command: 'heap' | 'startSampling' | 'stopSampling') {
    const file = join(tmpdir(), `weir-probe-${randomUUID()}`);
    server.child.stdin.write(`${JSON.stringify([command, file])}\n`);
    await until('the probe to answer', () => server.output.stdout.includes(`probed ${file}`), 120_000);
    const answer = JSON.parse(fs.readFileSync(file, 'utf8'));
    fs.rmSync(file);
    return answer;
  }

  /** In bytes, after full collections. `heap` is both threads', with their buffers. */
  async function memory() {
    const { main, worker } = await ask('heap');
    const rss = 1024 * Number(/VmRSS:\s*(\d+)/.exec(fs.readFileSync(`${proc}/status`, 'utf8'))[1]);
    return { heap: main + worker, rss };
  }

  /** What each descriptor is open on. */
  function descriptors() {
    return fs.readdirSync(`${proc}/fd`).flatMap((fd) => {
      try {
        return fs.readlinkSync(`${proc}/fd/${fd}`);
      } catch {
        return [];
      }
    });
  }

  /** How many of its descriptors are sockets of a protocol. */
  function sockets(protocol: 'udp' | 'tcp') {
    const rows = fs.readFileSync(`${proc}/net/${protocol}`, 'utf8').trim().split('\n');
    const inodes = new Set(rows.map((row) => `socket:[${row.trim().split(/\s+/)[9]}]`));
    return descriptors().filter((target) => inodes.has(target)).length;
  }

  return { ...server, ask, memory, descriptors, sockets };
}
