import { execFile, execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { clipFile } from './clips.ts';
import type { Member, Server, Workload } from './model.ts';

const WARM_UP_SECONDS = 1;
/** The last that this process may use. */
const GENERATOR_CORE = /Cpus_allowed_list:.*?(\d+)$/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1];
const build = new URL('../../build/', import.meta.url);
const program = fileURLToPath(new URL('load', build));

/** Times are in microseconds. */
export interface Measurement {
  cpuPerPacket: number;
  /** Packets short of those due; negative if there were duplicates. */
  lost: number;
  /** Frames that were mixed late, where the server tells. */
  lateFrames?: number;
  p50: number;
  p99: number;
  /** Its share of a core, what its own sockets dropped, and how far behind schedule it sent. */
  generator: { load: number; drops: number; lateP99: number };
}

export function buildGenerator(): void {
  mkdirSync(build, { recursive: true });
  const source = fileURLToPath(new URL('load.cc', import.meta.url));
  execFileSync('c++', ['-std=c++20', '-O2', '-Wall', source, '-o', program], { stdio: 'inherit' });
}

const sends = ({ direction }: Member) => direction !== 'recvonly';

export async function measure(server: Server, workload: Workload, seconds: number): Promise<Measurement> {
  const { bytes, burst, interval } = workload.traffic;
  const destinations: number[] = [];
  for (const [i, members] of workload.rooms.entries()) {
    destinations.push(...(await server.connect(`room${i}`, members, workload)));
  }
  const members = workload.rooms.flat();
  const senders = members.filter(sends);
  const lines = members.map((member, i) => {
    // Evenly spread, which leaves a server the least to batch.
    const phase = Math.round((senders.indexOf(member) / senders.length) * interval * 1e6);
    return [
      member.port,
      destinations[i],
      1000 + i,
      bytes,
      sends(member) ? burst : 0,
      interval * 1e6,
      phase,
      member.clip ? clipFile(member.clip) : '-',
    ].join(' ');
  });

  const args = [
    '-c',
    GENERATOR_CORE,
    program,
    server.pid,
    WARM_UP_SECONDS,
    seconds,
    workload.srtp ? 'srtp' : 'rtp',
  ];
  const running = promisify(execFile)('taskset', args.map(String));
  running.child.stdin?.end(lines.join('\n'));
  const mixing = workload.mode === 'mixer';
  const lateBefore = mixing && (await sleep(1000 * WARM_UP_SECONDS).then(server.lateFrames));
  const { sent, delivered, serverCpu, ...rest } = JSON.parse((await running).stdout);
  const cpuPerPacket = serverCpu / delivered;
  if (mixing) {
    // Each member's packet may fall on either side of the window's edge.
    const missing = (members.length * seconds * 1000) / interval - delivered;
    const lost = Math.abs(missing) > members.length ? missing : 0;
    const lateFrames = server.lateFrames && (await server.lateFrames()) - lateBefore;
    return { cpuPerPacket, lost, lateFrames, ...rest };
  }

  const [room] = workload.rooms;
  const copies = room.filter(
    (member) => member !== room.find(sends) && member.direction !== 'sendonly',
  ).length;
  return { cpuPerPacket, lost: sent * copies - delivered, ...rest };
}
