// How Weir's cost per packet grows with the number of legs and the size of rooms.
import { type Options, rooms, type Workload } from '../model.ts';
import weir from '../peers/weir.ts';
import { judge, printCosts } from '../report.ts';
import { interleave } from '../trials.ts';
import calls from '../workloads/calls.ts';

const MAX_GROWTH = 1.3;
const SPEAKERS = 3;

/** Two-way calls at 20,000 packets/s in all: more legs each send less often. */
const legs = (count: number): Workload => ({
  ...calls,
  rooms: rooms(count / 2, ['sendrecv', 'sendrecv']),
  traffic: { ...calls.traffic, interval: count / 20 },
});

/** 200 legs in sfu rooms with three speakers each, at 27,000 packets/s out. */
const roomsOf = (size: number): Workload => ({
  mode: 'sfu',
  port: 'shared',
  rooms: rooms(200 / size, Array(size).fill('recvonly').fill('sendrecv', 0, SPEAKERS)),
  traffic: { ...calls.traffic, interval: ((200 / size) * SPEAKERS * (size - 1)) / 27 },
});

const PAIRS = [
  { '200 legs': legs(200), '2,000 legs': legs(2000) },
  { 'rooms of 10': roomsOf(10), 'rooms of 100': roomsOf(100) },
];

export default async function scale({ runs, warmUp, seconds = 3 }: Options) {
  let met = true;
  for (const pair of PAIRS) {
    const trials = Object.entries(pair).map(([name, workload]) => ({ name, peer: weir, workload }));
    const [small, large] = await interleave(trials, runs, warmUp, seconds);
    printCosts('scale', [small, large], { ratio: small });
    const grew = large.cpu / small.cpu > MAX_GROWTH;
    if (!judge([small, large], [grew && `the cost grows more than ${MAX_GROWTH}×`])) met = false;
  }
  return met;
}
