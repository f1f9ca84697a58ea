// A UDP relay that impairs a real client's path in real time.
import { randomInt } from 'node:crypto';
import { Meter } from '../../../src/base/meter.ts';
import { Address } from '../../../src/transport/udp/address.ts';
import { openNetwork } from '../../../src/transport/udp/network.ts';
import { CE, NOT_ECT } from '../../../src/wire/datagram.ts';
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
  /** Makes it an L4S bottleneck, which marks CE the ECN-capable datagrams that wait longer than this. */
  markAboveMs?: number;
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

/** Returns a function that tells how long a datagram waits and when it leaves, or undefined if it is dropped. */
function bottleneck(
  { kbps, queueMs = 200, bucketMs, stallMs }: Impairment,
  random: () => number,
  opened: number,
) {
  const around = (mean: number) => mean * (0.5 + random());
  // When the work taken in so far would be done. A policer does not wait for that, but admits by it.
  let busyUntil = opened;
  let nextStall = opened + around(STALL_INTERVAL_MS);
  return (bytes: number, now: number) => {
    if (!kbps) return { wait: 0, leaves: now };
    const rate = kbps[Math.floor(Math.max(0, now - opened) / RATE_STEP_MS) % kbps.length];
    const duration = (8 * (bytes + IP_AND_UDP_BYTES)) / rate;
    const backlog = Math.max(0, busyUntil - now);
    if (bucketMs ? backlog + duration > bucketMs : backlog > queueMs) return undefined;
    busyUntil = now + backlog + duration;
    if (stallMs && now >= nextStall) {
      busyUntil += around(stallMs);
      nextStall = now + around(STALL_INTERVAL_MS);
    }
    return bucketMs ? { wait: 0, leaves: now } : { wait: backlog, leaves: busyUntil };
  };
}

/** One direction of a path. It keeps the datagrams' order, and logs each one's wait, which is undefined if it was lost. */
function direction(timeline, impairment: Impairment, delayMs: number, seed: number, send) {
  const random = seededRandom(seed);
  const [isLost, pass] = [lossModel(impairment, random), bottleneck(impairment, random, timeline.now)];
  const { markAboveMs = Number.POSITIVE_INFINITY } = impairment;
  const inFlight: { bytes: Buffer; ecn: number; due: number }[] = [];
  const waits: (number | undefined)[] = [];
  const timer = timeline.timer(() => {
    while (inFlight.length > 0 && inFlight[0].due <= timeline.now) send(inFlight.shift());
    if (inFlight.length > 0) timer.at(inFlight[0].due);
  });
  function take({ memory, start, end, ecn, arrival }) {
    const passage = isLost() ? undefined : pass(end - start, arrival);
    waits.push(passage?.wait);
    if (!passage) return;
    const bytes = Buffer.from(memory.bytes.subarray(start, end));
    const isMarked = ecn !== NOT_ECT && passage.wait > markAboveMs;
    inFlight.push({ bytes, ecn: isMarked ? CE : ecn, due: passage.leaves + delayMs });
    if (!timer.armed) timer.at(inFlight[0].due);
  }
  return { take, waits };
}

export interface RelayOptions {
  serverPort: number;
  toServer?: Impairment;
  toClient?: Impairment;
  /** One way. */
  delayMs: number;
  seed: number;
}

/**
 * Relays between the server and the one client socket that first sends to the returned port. It uses Weir's own
 * sockets, since `node:dgram` can neither read nor set ECN marks.
 */
export function startRelay({ serverPort, toServer = {}, toClient = {}, delayMs, seed }: RelayOptions) {
  const network = openNetwork({ address: HOST, meter: new Meter(), gather: 0 });
  const { timeline, outbox } = network;
  const bind = (handler) => network.sockets.bind(randomInt(49_152, 65_535), handler) ?? bind(handler);
  const server = Address.parse(HOST, serverPort);
  let client: Address | undefined;
  const up = direction(timeline, toServer, delayMs, 2 * seed, ({ bytes, ecn }) =>
    outbox.send(back.id, server, bytes, ecn),
  );
  const down = direction(timeline, toClient, delayMs, 2 * seed + 1, ({ bytes, ecn }) =>
    outbox.send(front.id, client, bytes, ecn),
  );
  const front = bind((datagram, from) => {
    client ??= from.clone();
    if (from.port === client.port) up.take(datagram);
  });
  const back = bind(down.take);
  return { port: front.port, waitsToClient: down.waits, close: () => network.close() };
}
