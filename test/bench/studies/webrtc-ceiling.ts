// The most WebRTC viewers that each server carries on one core, all at the same limit of delay.
import { choosePeers } from '../choose.ts';
import { generatorKeptUp, MAX_CEILING_P99, type Measurement, pinServer } from '../load.ts';
import { type Options, overWebRtc, type Peer } from '../model.ts';
import { percent, printTable, thousands } from '../report.ts';
import { deliveredShare, startClients } from '../webrtc/clients.ts';

const ROOM = { publishers: 1, viewers: 20, videoKbps: 1200 };
const MIN_DELIVERED = 0.999;
const MAX_ROOMS = 150;
/** Below this share of a core, rooms are added in leaps. Above it, each step adds a tenth. */
const LEAP_BELOW = 0.45;
/** The first rooms wait this long, in seconds, for the compiler to optimise the packet path. */
const FIRST_WARM_UP = 15;

/** Says why a measurement does not count as carried, if it does not. */
function fault(measured: Measurement): string | undefined {
  if (!generatorKeptUp(measured)) return 'the clients';
  if (!(deliveredShare(measured) >= MIN_DELIVERED))
    return `${percent(deliveredShare(measured), 1)} delivered`;
  if (measured.p99 >= MAX_CEILING_P99) return `a p99 of ${(measured.p99 / 1000).toFixed(1)} ms`;
  return undefined;
}

function nextSize(rooms: number, { serverLoad }: Measurement): number {
  const factor = Math.max(1.1, Math.min(3, LEAP_BELOW / serverLoad));
  return Math.max(rooms + 1, Math.round(rooms * factor));
}

/**
 * Adds rooms to one server, and returns the largest size that it carried and the fault of the next.
 * One failure may be the machine's, so a size is measured again, and only two sizes in a row end the climb.
 */
async function climb(name: string, peer: Peer, warmUp: number, seconds: number) {
  const workload = overWebRtc({ ...ROOM, rooms: 1 });
  const server = await peer.start({ ...workload, settings: { WEIR_OVERLOAD_PROTECTION: 'false' } });
  pinServer(server);
  const clients = await startClients(server, ROOM);
  let carried: { viewers: number; measured: Measurement } | undefined;
  let limit: string | undefined;
  try {
    for (let rooms = 1; rooms <= MAX_ROOMS; ) {
      const viewers = rooms * ROOM.viewers;
      const refusal: Error | undefined = await clients.growTo(rooms).catch((error) => error);
      if (refusal) return { carried, limit: limit ?? `${refusal.message.trim()}, at ${thousands(viewers)}` };
      await clients.settle(rooms === 1 && !server.warm ? FIRST_WARM_UP : warmUp);
      let measured = await clients.measure(seconds);
      if (fault(measured)) measured = await clients.measure(seconds);
      const cost = `${percent(measured.serverLoad)} of a core, p99 ${(measured.p99 / 1000).toFixed(1)} ms`;
      console.log(`${name}, ${viewers} viewers: ${cost}, ${percent(deliveredShare(measured), 1)} delivered`);
      if (!fault(measured)) [carried, limit] = [{ viewers, measured }, undefined];
      else if (limit) break;
      else limit ??= `${fault(measured)} at ${thousands(viewers)}`;
      rooms = nextSize(rooms, measured);
    }
    return { carried, limit: limit ?? 'the end of the search' };
  } finally {
    await clients.stop();
    await server.stop();
  }
}

export default async function webrtcCeiling(options: Options) {
  const { runs, warmUp = 2, seconds = 2 } = options;
  const peers = await choosePeers(options, ['weir', 'janus']);
  const climbs = [];
  for (let round = 0; round < runs; round++) {
    for (const [name, peer] of peers) climbs.push({ name, ...(await climb(name, peer, warmUp, seconds)) });
  }
  printTable(
    peers
      .flatMap(([name]) => climbs.filter((each) => each.name === name))
      .map(({ name, carried, limit }) => ({
        'webrtc-ceiling': name,
        viewers: carried ? thousands(carried.viewers) : 'none found',
        'packets/s out': carried ? thousands(carried.measured.rate, 100) : '',
        'µs/packet': carried?.measured.cpuPerPacket.toFixed(2) ?? '',
        'p99 µs': carried?.measured.p99.toFixed(0) ?? '',
        'server load': carried ? percent(carried.measured.serverLoad) : '',
        'generator load': carried ? percent(carried.measured.generator.load) : '',
        'limited by': limit,
      })),
  );
  return climbs.every(({ carried }) => carried);
}
