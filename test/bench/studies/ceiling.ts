// The highest fan-out rate that each server carries on one core.
import { execFileSync } from 'node:child_process';
import { choose } from '../choose.ts';
import { generatorKeptUp, type Measurement, SERVER_CORE } from '../load.ts';
import type { Options, Peer, Server, Workload } from '../model.ts';
import { printTable } from '../report.ts';
import { run } from '../trials.ts';
import fanOut from '../workloads/fan-out-shared.ts';

const MAX_LOSS = 0.0001;
/** Packets a second out. Five halvings of this range, on a log scale, leave a step of 11%. */
const LOWEST = 50_000;
const HIGHEST = 1_600_000;
const STEPS = 5;
const RECEIVERS = fanOut.rooms.flat().length - fanOut.rooms.length;

interface Search {
  name: string;
  peer: Peer;
  low: number;
  high: number;
  /** The runs at `low` and at `high`, once those have been tried. */
  passed?: Measurement;
  failed?: Measurement;
}

const fanOutAt = (rate: number): Workload => ({
  ...fanOut,
  traffic: { ...fanOut.traffic, interval: (1000 * RECEIVERS * fanOut.traffic.burst) / rate },
  settings: { WEIR_OVERLOAD_PROTECTION: 'false', WEIR_MAX_PACKET_RATE: `${HIGHEST}` },
});

/** Janus has a thread for each source, and would take the generator's core too. */
const pin = ({ pid }: Server) => execFileSync('taskset', ['--all-tasks', '-cp', SERVER_CORE, `${pid}`]);

const loss = ({ lost, due }: Measurement) => Math.abs(lost) / due;
const thousands = (rate: number) => (Math.round(rate / 1000) * 1000).toLocaleString('en');

function limit({ high, failed }: Search): string {
  if (!failed) return 'the end of the search';
  const cause = generatorKeptUp(failed) ? `${(100 * loss(failed)).toFixed(2)}% loss` : 'the generator';
  return `${cause} at ${thousands(high)}`;
}

export default async function ceiling({
  peers = ['weir', 'rtpengine', 'janus'],
  warmUp,
  seconds = 2,
}: Options) {
  const searches = (await choose<Peer>('peers', peers)).map(
    ([name, peer]): Search => ({ name, peer, low: LOWEST, high: HIGHEST }),
  );
  for (let step = 0; step < STEPS; step++) {
    for (const search of searches) {
      const rate = Math.sqrt(search.low * search.high);
      const measured = await run({ ...search, workload: fanOutAt(rate), prepare: pin }, warmUp, seconds);
      const carried = generatorKeptUp(measured) && loss(measured) < MAX_LOSS;
      Object.assign(search, carried ? { low: rate, passed: measured } : { high: rate, failed: measured });
    }
  }
  printTable(
    searches.map((search) => ({
      ceiling: search.name,
      'packets/s out': search.passed ? thousands(search.low) : 'none found',
      'µs/packet': search.passed?.cpuPerPacket.toFixed(2) ?? '',
      'p99 µs': search.passed?.p99.toFixed(0) ?? '',
      'generator load': search.passed ? `${(100 * search.passed.generator.load).toFixed(0)}%` : '',
      'limited by': limit(search),
    })),
  );
  return searches.every(({ passed }) => passed);
}
