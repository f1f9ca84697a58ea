import { execFile, execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { clipFile } from './clips.ts';
import { LOOPBACK, type Member, type Server, type Workload } from './model.ts';

const CORES = /Cpus_allowed_list:(.*)/.exec(readFileSync('/proc/self/status', 'utf8'))?.[1].match(/\d+/g);
/** The first and the last that this process may use. */
const SERVER_CORE = `${CORES?.at(0)}`;
export const GENERATOR_CORE = `${CORES?.at(-1)}`;
/** About how long the generator takes to send its first packet. */
const GENERATOR_LEAD_MS = 100;
const build = new URL('../../build/', import.meta.url);
const program = fileURLToPath(new URL('load', build));

/** A ceiling counts only while the p99 delay is under this, in microseconds, so that servers compare at equal delay. */
export const MAX_CEILING_P99 = 10_000;

/** Keeps a server to one core. Janus has a thread for each stream, and would take the generator's core too. */
export const pinServer = ({ pid }: Server) =>
  execFileSync('taskset', ['--all-tasks', '-cp', SERVER_CORE, `${pid}`]);

/** Times are in microseconds. */
export interface Measurement {
  cpuPerPacket: number;
  /** With WebRTC clients: the server's share of a core, and the packets delivered in a second. */
  serverLoad?: number;
  rate?: number;
  due: number;
  /** Packets short of those due; negative if there were duplicates. */
  lost: number;
  /** Frames that were mixed late, where the server tells. */
  lateFrames?: number;
  p50: number;
  p99: number;
  /** Between two packets at any one receiver. */
  longestGap?: number;
  /** Its share of a core, what its own sockets dropped, and how far behind schedule it sent. */
  generator: { load: number; drops: number; lateP99?: number };
}

export const generatorKeptUp = ({ generator }: Measurement) => generator.drops === 0 && generator.load <= 0.9;

let built = false;

export function buildGenerator(): void {
  if (built) return;
  built = true;
  mkdirSync(build, { recursive: true });
  const source = fileURLToPath(new URL('load.cc', import.meta.url));
  execFileSync('c++', ['-std=c++20', '-O2', '-Wall', source, '-o', program], { stdio: 'inherit' });
}

const sends = ({ direction }: Member) => direction !== 'recvonly';

/** Sets up the rooms and loads them. `meanwhile` is started as the measured window opens. */
export async function measure(
  server: Server,
  workload: Workload,
  seconds: number,
  warmUp = 1,
  meanwhile?: () => Promise<unknown>,
): Promise<Measurement> {
  buildGenerator();
  const { link = LOOPBACK } = workload;
  const { bytes, burst, interval } = workload.traffic;
  const destinations: number[] = [];
  for (const [i, members] of workload.rooms.entries()) {
    destinations.push(...(await server.connect(`room${i}`, members, workload)));
  }
  const members = workload.rooms.flat();
  const senders = members.filter(sends);
  // Janus takes a source only under SSRC 1000.
  const ssrcs = workload.rooms.flatMap((room) => room.map((_, i) => 1000 + i));
  const lines = members.map((member, i) => {
    // Evenly spread, which leaves a server the least to batch.
    const phase = Math.round((senders.indexOf(member) / senders.length) * interval * 1e6);
    return [
      member.port,
      destinations[i],
      ssrcs[i],
      bytes,
      sends(member) ? burst : 0,
      Math.round(interval * 1e6),
      phase,
      member.level ?? 0,
      member.clip ? clipFile(member.clip) : '-',
    ].join(' ');
  });

  const [command, ...args] = [
    ...link.enter,
    'taskset',
    '-c',
    GENERATOR_CORE,
    program,
    server.pid,
    warmUp,
    seconds,
    workload.srtp ? 'srtp' : 'rtp',
    link.generatorAddress,
    link.serverAddress,
  ].map(String);
  const running = promisify(execFile)(command, args);
  running.child.stdin?.end(lines.join('\n'));
  const mixing = workload.mode === 'mixer';
  await sleep(1000 * warmUp + GENERATOR_LEAD_MS);
  const lateBefore = mixing && (await server.lateFrames?.());
  const [{ stdout }] = await Promise.all([running, meanwhile?.()]);
  const { sent, delivered, serverCpu, ...rest } = JSON.parse(stdout);
  const cpuPerPacket = serverCpu / delivered;
  if (mixing) {
    // Each member's packet may fall on either side of the window's edge.
    const due = (members.length * seconds * 1000) / interval;
    const missing = due - delivered;
    const lost = Math.abs(missing) > members.length ? missing : 0;
    const lateFrames = server.lateFrames && (await server.lateFrames()) - lateBefore;
    return { cpuPerPacket, due, lost, lateFrames, ...rest };
  }

  const [room] = workload.rooms;
  const copies = room.filter(
    (member) => member !== room.find(sends) && member.direction !== 'sendonly',
  ).length;
  const due = sent * Math.min(copies, workload.audioLastN ?? copies);
  return { cpuPerPacket, due, lost: due - delivered, ...rest };
}
