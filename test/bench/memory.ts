// npm run bench:memory -- [legs] [browsers] [allocation]. See docs/memory.md.
import { setTimeout as sleep } from 'node:timers/promises';
import { startProbedServer } from '../support/probe.ts';
import { buildGenerator, measure } from './load.ts';
import { type Conference, conference, rooms, sdpOf, type Workload } from './model.ts';
import { signallingAt } from './peers/weir.ts';
import { isolate } from './processes.ts';
import { deliveredShare, startClients } from './webrtc/clients.ts';
import calls from './workloads/calls.ts';
import fanOut from './workloads/fan-out-shared.ts';
import meeting from './workloads/meeting.ts';
import webinar from './workloads/webinar.ts';

/** In kB of resident memory. */
const TARGETS = { idle: 50, active: 150 };
/** Until the compiler has optimised the packet path, it boxes numbers. */
const WARM_UP_SECONDS = 10;
const SAMPLED_SECONDS = 5;

async function withServer<T>(use: (server) => Promise<T>, ...more: string[]): Promise<T> {
  const args = ['--media-ports=20000-29999', '--log-level=error', '--no-overload-protection', ...more];
  const server = await startProbedServer({ args });
  try {
    return await use(server);
  } finally {
    await server.stop('SIGKILL');
  }
}

async function connect(server, id: string, members, { mode, port, srtp }: Workload) {
  await server.createRoom({ id, mode });
  const ports = [];
  for (const member of members)
    ports.push((await server.createLeg(id, { sdp: sdpOf(member, { mode, srtp }), port })).local.port);
  return ports;
}

/** Runs the workload, and calls `observe` once it has run for `seconds`. */
async function during<T>(server, workload: Workload, seconds: number, observe: () => Promise<T>) {
  const ports = [];
  for (const [index, members] of workload.rooms.entries())
    ports.push(await connect(server, `room${index}`, members, workload));
  const connected = { pid: server.child.pid, connect: async () => ports.shift() };
  const traffic = measure(connected, workload, seconds + SAMPLED_SECONDS + 2);
  return (await Promise.all([sleep(1000 * seconds).then(observe), traffic]))[0];
}

async function perLeg(state: keyof typeof TARGETS, workload: Workload) {
  const legs = workload.rooms.flat().length;
  const [before, after] = await withServer(async (server) => {
    const empty = await server.memory();
    if (state === 'active') return [empty, await during(server, workload, 6, server.memory)];
    for (const [index, members] of workload.rooms.entries())
      await connect(server, `room${index}`, members, workload);
    return [empty, await server.memory()];
  });
  const [rss, heap] = ['rss', 'heap'].map((name) => (after[name] - before[name]) / legs / 1000);
  const met = rss <= TARGETS[state];
  if (!met) process.exitCode = 1;
  console.log(
    `${legs} ${state} legs, ${workload.mode}, rooms of ${workload.rooms[0].length}: ${rss.toFixed(1)} kB resident each,`,
    `${heap.toFixed(1)} kB of heap; target ${TARGETS[state]} kB ${met ? 'met' : 'MISSED'}`,
  );
}

/** What each further WebRTC leg adds to a running server, as the rooms grow from `few` to `many`. */
async function perBrowser(label: string, shape: Omit<Conference, 'rooms'>, few: number, many: number) {
  const [before, after] = await withServer(async (server) => {
    // V8 frees the code that ran only at the start after several collections, which would offset the legs.
    for (let round = 0; round < 3; round++) await server.memory();
    const clients = await startClients(
      { pid: server.child.pid, signalling: signallingAt(server.url) },
      shape,
    );
    const memoryWith = async (rooms: number) => {
      await clients.growTo(rooms);
      await clients.settle(15);
      if (!(deliveredShare(await clients.measure(1)) >= 0.99)) {
        console.log(`MISSED: ${rooms} rooms got under 99% of their media, so the figure is too low`);
        process.exitCode = 1;
      }
      return server.memory();
    };
    try {
      return [await memoryWith(few), await memoryWith(many)];
    } finally {
      await clients.stop();
    }
  });
  const legs = (many - few) * (shape.publishers + shape.viewers);
  const [rss, heap] = ['rss', 'heap'].map((name) => (after[name] - before[name]) / legs / 1000);
  console.log(
    `${legs} more WebRTC legs, ${label}: ${rss.toFixed(1)} kB resident each, ${heap.toFixed(1)} kB of heap`,
  );
}

const PATHS = { packets: 'handling RTP', wakeUps: 'waking up', other: 'timers and RTCP' };

function pathAt({ functionName, url }, outer: keyof typeof PATHS): keyof typeof PATHS {
  const at = (name: string, file: string) => functionName === name && url.endsWith(file);
  if (at('serve', 'native-driver.js')) return 'wakeUps';
  if (at('dispatch', 'dispatcher.js')) return 'packets';
  return ['onRtcp', 'fireTimers'].includes(functionName) || url.endsWith('probe.cjs') ? 'other' : outer;
}

/** Bytes by path, and within it by function. */
function attribute(
  node,
  sites = { packets: new Map(), wakeUps: new Map(), other: new Map() },
  outer = 'other',
) {
  const { functionName, url } = node.callFrame;
  const path = pathAt(node.callFrame, outer);
  const site = `${functionName} (${url.split('/').at(-1)})`;
  sites[path].set(site, (sites[path].get(site) ?? 0) + node.selfSize);
  for (const child of node.children) attribute(child, sites, path);
  return sites;
}

async function allocation(name: string, workload: Workload, ...flags: string[]) {
  const { profile, packets } = await withServer(
    (server) =>
      during(server, workload, WARM_UP_SECONDS, async () => {
        const sent = () => server.metric('weir_packets_total', { direction: 'out', kind: 'audio' });
        const before = await sent();
        await server.ask('startSampling');
        await sleep(1000 * SAMPLED_SECONDS);
        const { worker: profile } = await server.ask('stopSampling');
        return { profile, packets: (await sent()) - before };
      }),
    ...flags,
  );
  console.log(`${name}: bytes allocated for each of ${packets} packets sent`);
  const sites = attribute(profile);
  for (const [path, label] of Object.entries(PATHS)) {
    const sorted = [...sites[path]]
      .map(([site, bytes]) => [site, bytes / packets])
      .sort((a, b) => b[1] - a[1]);
    console.log(`  ${sorted.reduce((sum, [, bytes]) => sum + bytes, 0).toFixed(2)} in ${label}`);
    for (const [site, bytes] of sorted.slice(0, 6))
      if (bytes >= 0.3) console.log(`      ${bytes.toFixed(2)} ${site}`);
  }
}

isolate();
buildGenerator();
const asked = process.argv.slice(2);
const wants = (part: string) => asked.length === 0 || asked.includes(part);
if (wants('legs')) {
  const pairs = (count: number) => rooms(count / 2, ['sendrecv', 'sendrecv']);
  await perLeg('idle', { ...calls, rooms: pairs(2000) });
  for (const mode of ['translator', 'sfu']) await perLeg('active', { ...calls, mode, rooms: pairs(1000) });
}
if (wants('browsers')) {
  await perBrowser('in webinars of 1 to 60', webinar.conference, 1, 3);
  await perBrowser('in meetings of 8 to 8', meeting.conference, 1, 3);
}
if (wants('allocation')) {
  const few = { ...calls, rooms: calls.rooms.slice(0, 50) };
  await allocation('translator, calls', few);
  await allocation('sfu, calls', { ...few, mode: 'sfu' });
  await allocation('sfu, fan-out with SRTP', { ...fanOut, mode: 'sfu', srtp: true });
  await allocation('mixer', { ...few, mode: 'mixer', rooms: [conference({ noisy: 17, listening: 30 })] });
}
