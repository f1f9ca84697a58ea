// Runs the WebRTC clients of clients/, and joins them to a server's rooms.
import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { GENERATOR_CORE, type Measurement } from '../load.ts';
import type { Conference, Server, Signalling } from '../model.ts';
import { HOST, launch } from '../processes.ts';
import { answer, type Identity, type Kind, negotiated, newIdentity, offer } from './sdp.ts';

const CONTROL = '127.0.0.1:8090';
/** The servers take their ports from 10000 up. */
const FIRST_PORT = 2000;
const JOINING_AT_ONCE = 10;
/** In -dBov. One publisher of each room speaks. */
const LEVELS = { speaking: 25, quiet: 70 };
/** Congestion control starts low, so a new viewer's video takes some seconds to flow in full. */
const MAX_RAMP_UP_SECONDS = 10;

const program = fileURLToPath(new URL('../../../build/clients', import.meta.url));
let built = false;

/** Builds against Debian's packages of Pion, and so downloads nothing. */
function build(): void {
  if (built) return;
  const cwd = fileURLToPath(new URL('clients', import.meta.url));
  const env = { ...process.env, GO111MODULE: 'off', GOPATH: '/usr/share/gocode' };
  execFileSync('go', ['build', '-o', program, '.'], { cwd, env, stdio: 'inherit' });
  built = true;
}

async function ask(path: string, body = {}) {
  const response = await fetch(`http://${CONTROL}/${path}`, { method: 'POST', body: JSON.stringify(body) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

async function inBatches(count: number, join: (index: number) => Promise<void>): Promise<void> {
  for (let done = 0; done < count; done += JOINING_AT_ONCE) {
    await Promise.all(
      Array.from({ length: Math.min(JOINING_AT_ONCE, count - done) }, (_, i) => join(done + i)),
    );
  }
}

export const deliveredShare = ({ lost, due }: Pick<Measurement, 'lost' | 'due'>) => 1 - lost / due;

/** Starts the clients' process, for rooms that all have one shape. */
export async function startClients(
  server: Pick<Server, 'pid' | 'signalling'>,
  { publishers, viewers, videoKbps }: Omit<Conference, 'rooms'>,
) {
  build();
  const signalling = server.signalling as Signalling;
  const command = ['taskset', '-c', GENERATOR_CORE, program, CONTROL];
  const { stop } = await launch(command, () => ask('fingerprint'), { GOGC: '400' });
  const fingerprint = await ask('fingerprint');
  const kinds: Kind[] = videoKbps > 0 ? ['audio', 'video'] : ['audio'];
  let nextPort = FIRST_PORT;
  let rooms = 0;
  const identity = (): Identity => newIdentity(HOST, nextPort++, fingerprint);

  async function publish(room: string, level: number) {
    const self = identity();
    const local = offer(self, 'sendonly', kinds);
    const terms = negotiated(self, local, await signalling.publish(room, local));
    const tracks = terms.tracks.map((track) => ({
      ...track,
      level,
      kbps: track.kind === 'video' ? videoKbps : 0,
    }));
    await ask('join', { ...terms, tracks });
  }

  async function watch(room: string) {
    const self = identity();
    const local = offer(
      self,
      'recvonly',
      kinds.flatMap((kind) => Array(publishers).fill(kind)),
    );
    const remote = await signalling.watch(room, { offer: local, answer: (offered) => answer(self, offered) });
    await ask('join', negotiated(self, local, remote));
  }

  async function measure(seconds: number): Promise<Measurement> {
    const counted = await ask('measure', { pid: server.pid, seconds });
    const { sent, delivered, serverCpu, ownCpu, elapsed, p50, p99, drops, undecryptable } = counted;
    if (undecryptable > 0) throw new Error(`the clients could not decrypt ${undecryptable} packets`);
    return {
      cpuPerPacket: serverCpu / delivered,
      serverLoad: serverCpu / elapsed,
      rate: (1e6 * delivered) / elapsed,
      due: sent * viewers,
      lost: sent * viewers - delivered,
      p50,
      p99,
      generator: { load: ownCpu / elapsed, drops },
    };
  }

  return {
    /** Adds rooms until there are `count`. */
    async growTo(count: number) {
      const names = Array.from({ length: count - rooms }, (_, i) => `room${rooms + i}`);
      rooms = count;
      for (const name of names) await signalling.createRoom(name);
      const level = (i: number) => (i < names.length ? LEVELS.speaking : LEVELS.quiet);
      await inBatches(names.length * publishers, (i) => publish(names[i % names.length], level(i)));
      await inBatches(names.length * viewers, (i) => watch(names[i % names.length]));
    },
    /** Waits at least `seconds`, and then until the viewers get all that is sent or have had time to. */
    async settle(seconds: number) {
      const deadline = Date.now() + 1000 * (seconds + MAX_RAMP_UP_SECONDS);
      await sleep(1000 * (seconds - 1));
      while (!(deliveredShare(await measure(0.7)) > 0.999) && Date.now() < deadline);
    },
    measure,
    stop,
  };
}

/** Sets up a conference on a server, and measures it. */
export async function measureConference(
  server: Server,
  conference: Conference,
  seconds: number,
  warmUp: number,
) {
  const clients = await startClients(server, conference);
  try {
    await clients.growTo(conference.rooms);
    await clients.settle(warmUp);
    return await clients.measure(seconds);
  } finally {
    await clients.stop();
  }
}
