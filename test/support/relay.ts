import { createSocket, type RemoteInfo, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { seededRandom } from './random.ts';

export interface Impairment {
  /** The share of datagrams lost at random. */
  loss: number;
  /** The bottleneck, in bit/s of UDP payload. */
  rate: number;
  /** How long a datagram may wait for the bottleneck before it is dropped, in ms. */
  queue: number;
  /** One way, in ms. */
  delay: number;
  /** Returns the datagrams to send in place of one. */
  tamper: (datagram: Buffer) => Buffer[];
}

/** One direction through the relay. */
function lane(seed: number) {
  const random = seededRandom(seed);
  const settings: Impairment = { loss: 0, rate: Infinity, queue: 300, delay: 0, tamper: (one) => [one] };
  const counts = { passed: 0, bytes: 0, lost: 0, overflowed: 0 };
  const inFlight: { due: number; deliver(): void }[] = [];
  let freeAt = 0;
  let timer: NodeJS.Timeout | undefined;

  // One queue, because timers of different lengths would reorder.
  function flush() {
    while (inFlight.length > 0 && inFlight[0].due <= performance.now()) inFlight.shift().deliver();
    timer =
      inFlight.length > 0 ? setTimeout(flush, Math.max(0, inFlight[0].due - performance.now())) : undefined;
  }

  function admit(datagram: Buffer, send: (datagram: Buffer) => void) {
    const now = performance.now();
    if (random() < settings.loss) return counts.lost++;
    if (freeAt - now > settings.queue) return counts.overflowed++;
    freeAt = Math.max(freeAt, now) + (8000 * datagram.length) / settings.rate;
    counts.passed++;
    counts.bytes += datagram.length;
    inFlight.push({ due: freeAt + settings.delay, deliver: () => send(datagram) });
    if (!timer) flush();
  }

  return {
    counts,
    /** Changes what it names, at any time. */
    set: (change: Partial<Impairment>) => void Object.assign(settings, change),
    carry(datagram: Buffer, send: (datagram: Buffer) => void) {
      for (const each of settings.tamper(datagram)) admit(each, send);
    },
    clear: () => inFlight.splice(0),
  };
}

/**
 * A loopback UDP relay in front of `target`, such as Weir's shared port. `up` runs towards the target
 * and `down` from it. Like a NAT, it gives each client address a port of its own. It ends with the test.
 */
export async function startRelay(target: number, seed = 1) {
  const [up, down] = [lane(seed), lane(seed + 1)];
  const open = (onMessage: (datagram: Buffer, from: RemoteInfo) => void) =>
    createSocket('udp4', onMessage).bind(0, '127.0.0.1').unref();

  const backs = new Map<string, Socket>();
  const front = open((datagram, { address, port }) => {
    const key = `${address} ${port}`;
    const back =
      backs.get(key) ?? open((reply) => down.carry(reply, (each) => front.send(each, port, address)));
    backs.set(key, back);
    up.carry(datagram, (each) => back.send(each, target, '127.0.0.1'));
  });
  await once(front, 'listening');
  onTestFinished(() => {
    up.clear();
    down.clear();
    for (const socket of [front, ...backs.values()]) socket.close();
  });
  return { port: front.address().port, up, down };
}

export type Relay = Awaited<ReturnType<typeof startRelay>>;
