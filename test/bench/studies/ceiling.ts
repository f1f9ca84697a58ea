// The highest fan-out rate that each server carries on one core, all at the same limit of delay.
import { choosePeers } from '../choose.ts';
import { generatorKeptUp, MAX_CEILING_P99, type Measurement, pinServer } from '../load.ts';
import type { Options, Peer, Workload } from '../model.ts';
import { percent, printTable, thousands } from '../report.ts';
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

const loss = ({ lost, due }: Measurement) => Math.abs(lost) / due;

/** Says why a run does not count as carried, if it does not. */
function fault(measured: Measurement): string | undefined {
  if (!generatorKeptUp(measured)) return 'the generator';
  if (!(loss(measured) < MAX_LOSS)) return `${percent(loss(measured), 2)} loss`;
  if (measured.p99 >= MAX_CEILING_P99) return `a p99 of ${(measured.p99 / 1000).toFixed(1)} ms`;
  return undefined;
}

function limit({ high, failed }: Search): string {
  return failed ? `${fault(failed)} at ${thousands(high, 1000)}` : 'the end of the search';
}

export default async function ceiling(options: Options) {
  const { warmUp, seconds = 2 } = options;
  const searches = (await choosePeers(options, ['weir', 'rtpengine', 'janus'])).map(
    ([name, peer]): Search => ({ name, peer, low: LOWEST, high: HIGHEST }),
  );
  for (let step = 0; step < STEPS; step++) {
    for (const search of searches) {
      const rate = Math.sqrt(search.low * search.high);
      const measured = await run(
        { ...search, workload: fanOutAt(rate), prepare: pinServer },
        warmUp,
        seconds,
      );
      Object.assign(
        search,
        fault(measured) ? { high: rate, failed: measured } : { low: rate, passed: measured },
      );
    }
  }
  printTable(
    searches.map((search) => ({
      ceiling: search.name,
      'packets/s out': search.passed ? thousands(search.low, 1000) : 'none found',
      'µs/packet': search.passed?.cpuPerPacket.toFixed(2) ?? '',
      'p99 µs': search.passed?.p99.toFixed(0) ?? '',
      'generator load': search.passed ? percent(search.passed.generator.load) : '',
      'limited by': limit(search),
    })),
  );
  return searches.every(({ passed }) => passed);
}
