// npm run bench -- [WORKLOAD|STUDY...] [--peers weir,janus] [--runs 3] [--warm-up 1] [--seconds 5]
// See docs/performance.md.
import { cpus, release } from 'node:os';
import { parseArgs } from 'node:util';
import { choose, namesIn, refuse } from './choose.ts';
import { compare } from './compare.ts';
import { buildGenerator } from './load.ts';
import type { Options, Study, Workload } from './model.ts';
import { isolate } from './processes.ts';

const DEFAULT_WORKLOADS = ['fan-out-shared', 'fan-out-sfu', 'fan-out-ports', 'fan-out-srtp', 'calls', 'mix'];

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    peers: { type: 'string' },
    runs: { type: 'string' },
    'warm-up': { type: 'string' },
    seconds: { type: 'string' },
  },
});

function whole(name: 'runs' | 'warm-up' | 'seconds'): number | undefined {
  const text = values[name];
  if (text === undefined) return undefined;
  return /^[1-9]\d*$/.test(text) ? Number(text) : refuse(`--${name} must be a whole number above 0`);
}

const options: Options = {
  peers: values.peers?.split(','),
  runs: whole('runs') ?? 3,
  warmUp: whole('warm-up') ?? 1,
  seconds: whole('seconds'),
};
if (positionals.join() === 'congestion') {
  const { benchCongestion } = await import('./congestion/main.ts');
  process.exit(benchCongestion(options.runs) ? 0 : 1);
}
const names = positionals.length > 0 ? positionals : DEFAULT_WORKLOADS;
const isStudy = (name: string) => namesIn('studies').includes(name);
const studies = await choose<Study>('studies', names.filter(isStudy));
const workloads = await choose<Workload>(
  'workloads',
  names.filter((name) => !isStudy(name)),
);

isolate();
buildGenerator();
console.log(`${cpus().length} × ${cpus()[0].model}, Linux ${release()}, Node ${process.version}`);

if (!(await compare(workloads, options))) process.exitCode = 1;
for (const [, study] of studies) if (!(await study(options))) process.exitCode = 1;
