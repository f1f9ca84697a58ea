// A UDP relay that impairs a real client's path in real time.
import { createSocket, type RemoteInfo } from 'node:dgram';
import { once } from 'node:events';
import { seededRandom } from '../../support/random.ts';
import { HOST } from '../processes.ts';

export interface Impairment {
  /** The share of datagrams lost. */
  loss?: number;
  /** The mean length of a run of losses. Default: each loss is independent. */
  meanBurst?: number;
  /** The bottleneck's rate, IP headers included. Several rates take turns, 5 s each. */
  kbps?: number[];
  /** The longest wait in the bottleneck's queue. Default: 200. */
  queueMs?: number;
  /** Makes the bottleneck a policer, with no queue and a token bucket of this many ms at its rate. */
  bucketMs?: number;
  /** The mean length of the pauses in delivery, which come about once a second, as when a radio scans. */
  stallMs?: number;
}

const RATE_STEP_MS = 5000;
const STALL_INTERVAL_MS = 1000;
const IP_AND_UDP_BYTES = 28;

/** Returns a function that tells whether the next datagram is lost. Bursts follow Gilbert's two-state model. */
function lossModel({ loss = 0, meanBurst }: Impairment, random: () => number): () => boolean {
  if (!meanBurst) return () => random() < loss;
  const leave = 1 / meanBurst;
  const enter = (leave * loss) / (1 - loss);
  let inBurst = false;
  return () => {
    inBurst = inBurst ? random() >= leave : random() < enter;
    return inBurst;
  };
}

/** Returns a function that tells when a datagram leaves the bottleneck, or undefined if it is dropped there. */
function bottleneck({ kbps, queueMs = 200, bucketMs, stallMs }: Impairment, random: () => number) {
  const around = (mean: number) => mean * (0.5 + random());
  const opened = performance.now();
  // When the work taken in so far would be done. A policer does not wait for that, but admits by it.
  let busyUntil = opened;
  let nextStall = opened + around(STALL_INTERVAL_MS);
  return (bytes: number, now: number): number | undefined => {
    if (!kbps) return now;
    const rate = kbps[Math.floor((now - opened) / RATE_STEP_MS) % kbps.length];
    const duration = (8 * (bytes + IP_AND_UDP_BYTES)) / rate;
    const backlog = Math.max(0, busyUntil - now);
    if (bucketMs ? backlog + duration > bucketMs : backlog > queueMs) return undefined;
    busyUntil = now + backlog + duration;
    if (stallMs && now >= nextStall) {
      busyUntil += around(stallMs);
      nextStall = now + around(STALL_INTERVAL_MS);
    }
    return bucketMs ? now : busyUntil;
  };
}

/** One direction of a path. It keeps the datagrams' order. */
function direction(impairment: Impairment, delayMs: number, seed: number, send: (datagram: Buffer) => void) {
  const random = seededRandom(seed);
  const [isLost, departure] = [lossModel(impairment, random), bottleneck(impairment, random)];
  const inFlight: { datagram: Buffer; due: number }[] = [];
  return {
    take(datagram: Buffer) {
      const leaves = isLost() ? undefined : departure(datagram.length, performance.now());
      if (leaves !== undefined) inFlight.push({ datagram, due: leaves + delayMs });
    },
    deliver() {
      while (inFlight.length > 0 && inFlight[0].due <= performance.now()) send(inFlight.shift().datagram);
    },
  };
}

export interface RelayOptions {
  serverPort: number;
  toServer?: Impairment;
  toClient?: Impairment;
  /** One way. */
  delayMs: number;
  seed: number;
}

/** Relays between the server and the one client socket that first sends to the returned port. */
export async function startRelay({ serverPort, toServer = {}, toClient = {}, delayMs, seed }: RelayOptions) {
  const [front, back] = [createSocket('udp4').bind(0, HOST), createSocket('udp4').bind(0, HOST)];
  await Promise.all([once(front, 'listening'), once(back, 'listening')]);
  let client: RemoteInfo | undefined;
  const up = direction(toServer, delayMs, 2 * seed, (datagram) => back.send(datagram, serverPort, HOST));
  const down = direction(toClient, delayMs, 2 * seed + 1, (datagram) =>
    front.send(datagram, client.port, client.address),
  );
  front.on('message', (datagram, from) => {
    client ??= from;
    if (from.port === client.port) up.take(datagram);
  });
  back.on('message', down.take);
  const timer = setInterval(() => {
    up.deliver();
    down.deliver();
  }, 1);
  return {
    port: front.address().port,
    close() {
      clearInterval(timer);
      front.close();
      back.close();
    },
  };
}
