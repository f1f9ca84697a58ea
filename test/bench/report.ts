import type { Measurement } from './load.ts';
import type { Peer, Workload } from './model.ts';

const MAX_P99_MICROSECONDS = 1000;

export interface Result {
  name: string;
  peer: Peer;
  runs: Measurement[];
}

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function summarise({ name, peer, runs }: Result) {
  return {
    name,
    rival: peer.rival,
    cpu: median(runs.map((run) => run.cpuPerPacket)),
    each: runs.map((run) => run.cpuPerPacket.toFixed(2)).join(' '),
    lost: runs.reduce((sum, run) => sum + Math.abs(run.lost), 0),
    lateFrames: runs.reduce((sum, run) => sum + (run.lateFrames ?? Number.NaN), 0),
    p50: median(runs.map((run) => run.p50)),
    p99: median(runs.map((run) => run.p99)),
    load: Math.max(...runs.map((run) => run.generator.load)),
    late: median(runs.map((run) => run.generator.lateP99)),
    drops: runs.reduce((sum, run) => sum + run.generator.drops, 0),
  };
}

/** Prints one workload's results as a Markdown table. Returns whether they are valid and on target. */
export function report(title: string, workload: Workload, results: Result[]): boolean {
  const rows = results.map(summarise);
  const rivals = rows.filter((row) => row.rival);
  const best = rivals.length > 0 ? Math.min(...rivals.map((row) => row.cpu)) : undefined;
  // A mix holds no packet of the generator's to take the delay of.
  const mixing = workload.mode === 'mixer';
  const heads = [
    'µs/packet',
    'each run',
    'ratio',
    'lost',
    ...(mixing ? ['late frames'] : ['p50 µs', 'p99 µs']),
    'generator load',
    'late p99 µs',
  ];
  const table = [
    [title, ...heads],
    ...rows.map((row) => [
      row.name,
      row.cpu.toFixed(2),
      row.each,
      best ? (row.cpu / best).toFixed(2) : '',
      `${row.lost}`,
      ...(mixing
        ? [Number.isNaN(row.lateFrames) ? '' : `${row.lateFrames}`]
        : [row.p50.toFixed(0), row.p99.toFixed(0)]),
      `${(row.load * 100).toFixed(0)}%`,
      row.late.toFixed(0),
    ]),
  ];
  const widths = table[0].map((_, column) => Math.max(...table.map((cells) => cells[column].length)));
  table.splice(
    1,
    0,
    widths.map((width) => '-'.repeat(width)),
  );
  console.log();
  for (const cells of table) console.log(`| ${cells.map((cell, i) => cell.padEnd(widths[i])).join(' | ')} |`);

  const weir = rows.find((row) => row.name === 'weir');
  const faults = [
    rows.some((row) => row.drops > 0 || row.load > 0.9) && 'the load generator could not keep up',
    rivals.some((row) => !Number.isFinite(row.cpu)) && 'a peer delivered nothing',
    weir && best && !(weir.cpu / best <= workload.target) && `Weir's ratio is over ${workload.target}`,
    weir && weir.lost > 0 && 'Weir lost or duplicated packets',
    weir && mixing && weir.lateFrames !== 0 && 'Weir mixed frames late',
    weir && weir.p99 >= MAX_P99_MICROSECONDS && `Weir's p99 is not under ${MAX_P99_MICROSECONDS} µs`,
  ].filter(Boolean);
  for (const fault of faults) console.log(`MISSED: ${fault}`);
  return faults.length === 0;
}
