// npm run bench -- [WORKLOAD...] [--peers weir,rtpengine] [--runs 3] [--seconds 5]. See docs/performance.md.
import { readdirSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { parseArgs } from 'node:util';
import { buildGenerator, measure } from './load.ts';
import type { Peer, Workload } from './model.ts';
import { isolate } from './processes.ts';
import { type Result, report } from './report.ts';

function refuse(message: string): never {
  console.error(message);
  process.exit(2);
}

/** The default exports of the named files of a folder, or of all of them. */
function choose<T>(folder: string, names: string[]): Promise<[string, T][]> {
  const known = readdirSync(new URL(folder, import.meta.url)).map((file) => file.replace(/\.ts$/, ''));
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined) refuse(`"${unknown}" is not one of the ${folder}: ${known.join(', ')}`);
  const load = async (name: string): Promise<[string, T]> => [
    name,
    (await import(`./${folder}/${name}.ts`)).default,
  ];
  return Promise.all((names.length > 0 ? names : known).map(load));
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    peers: { type: 'string', default: 'weir,rtpengine,janus' },
    runs: { type: 'string', default: '3' },
    seconds: { type: 'string', default: '5' },
  },
});
const [runs, seconds] = (['runs', 'seconds'] as const).map((name) =>
  /^[1-9]\d*$/.test(values[name]) ? Number(values[name]) : refuse(`--${name} must be a whole number above 0`),
);
if (positionals.join() === 'congestion') {
  const { benchCongestion } = await import('./congestion/main.ts');
  process.exit(benchCongestion(runs) ? 0 : 1);
}
const workloads = await choose<Workload>('workloads', positionals);
const peers = await choose<Peer>('peers', values.peers.split(','));

isolate();
buildGenerator();
console.log(`${cpus().length} × ${cpus()[0].model}, Linux ${release()}, Node ${process.version}`);

for (const [title, workload] of workloads) {
  const results: Result[] = peers
    .filter(([, { modes, rival }]) => (modes?.includes(workload.mode) ?? true) && (!rival || workload.target))
    .map(([name, peer]) => ({ name, peer, runs: [] }));
  // Interleaved, and in alternating order, so that a change in the machine's speed falls on every peer.
  for (let run = 0; run < runs; run++) {
    for (const result of run % 2 ? results.toReversed() : results) {
      const server = await result.peer.start();
      result.runs.push(await measure(server, workload, seconds).finally(() => server.stop()));
    }
  }
  if (!report(title, workload, results)) process.exitCode = 1;
}
