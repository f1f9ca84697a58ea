// How the cost of an `sfu` room with `audioLastN` grows with its members, when all send and three speak.
import { choosePeers } from '../choose.ts';
import { type Options, rooms, type Workload } from '../model.ts';
import { judge, printCosts } from '../report.ts';
import { interleave } from '../trials.ts';

/** Each member is sent four streams, so an even cost per packet is a cost in proportion to the members. */
const MAX_GROWTH = 1.2;
const SIZES = [20, 200];
const SPEAKERS = 3;
/** In -dBov. The noise is loud enough to compete for the fourth place. */
const LEVEL = { speech: 25, noise: 50 };

function room(size: number): Workload {
  const [members] = rooms(1, Array(size).fill('sendrecv'));
  // The speakers join last, so that they have to take the others' places.
  const levelOf = (index: number) => (index >= size - SPEAKERS ? LEVEL.speech : LEVEL.noise);
  return {
    mode: 'sfu',
    port: 'own',
    audioLastN: 4,
    rooms: [members.map((member, index) => ({ ...member, level: levelOf(index) }))],
    traffic: { bytes: 180, burst: 1, interval: 20 },
  };
}

export default async function openMicrophones(options: Options) {
  const { runs, warmUp = 4, seconds = 3 } = options;
  let met = true;
  for (const [name, peer] of await choosePeers(options, ['weir'])) {
    const trials = SIZES.map((size) => ({ name: `${name}, ${size} members`, peer, workload: room(size) }));
    const [small, large] = await interleave(trials, runs, warmUp, seconds);
    printCosts('open microphones', [small, large], { ratio: small });
    const grew = large.cpu / small.cpu > MAX_GROWTH;
    if (!judge([small, large], [grew && `the cost per member grows more than ${MAX_GROWTH}×`])) met = false;
  }
  return met;
}
