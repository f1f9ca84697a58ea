// npm run bench -- [WORKLOAD|STUDY...] [--peers weir,janus] [--baseline DIR] [--runs 3] [--seconds 5]
// See docs/benchmarks.md.
import { existsSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { choose, namesIn, refuse } from './choose.ts';
import { compare } from './compare.ts';
import type { Options, Study, Workload } from './model.ts';
import { isolate } from './processes.ts';

/** Names for several workloads at once. With no name, both sets run. */
const SETS = {
  webrtc: ['meeting', 'webinar', 'pairs', 'voices'],
  plain: ['fan-out-shared', 'fan-out-sfu', 'fan-out-ports', 'fan-out-srtp', 'calls', 'mix'],
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    peers: { type: 'string' },
    baseline: { type: 'string' },
    'at-most': { type: 'string' },
    keep: { type: 'boolean' },
    paths: { type: 'string' },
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

// npm runs a script in the package's folder, wherever it was called from.
const baseline = values.baseline && resolve(process.env.INIT_CWD ?? '', values.baseline);
if (baseline && !existsSync(resolve(baseline, 'dist/cli/main.js')))
  refuse(`--baseline must be a checkout of Weir in which \`npm run build\` has run, and ${baseline} is not`);
const atMost = values['at-most'] === undefined ? undefined : Number(values['at-most']);
if (atMost !== undefined && !(atMost > 0 && baseline))
  refuse('--at-most must be a ratio above 0, with --baseline');

const options: Options = {
  baseline,
  atMost,
  keep: values.keep,
  paths: values.paths?.split(','),
  peers: values.peers?.split(','),
  runs: whole('runs') ?? 3,
  warmUp: whole('warm-up'),
  seconds: whole('seconds'),
};
if (positionals.join() === 'congestion') {
  const { benchCongestion } = await import('./congestion/main.ts');
  process.exit(benchCongestion(options.runs) ? 0 : 1);
}
const names = (positionals.length > 0 ? positionals : Object.keys(SETS)).flatMap(
  (name) => SETS[name] ?? name,
);
const isStudy = (name: string) => namesIn('studies').includes(name);
const studies = await choose<Study>('studies', names.filter(isStudy));
const workloads = await choose<Workload>(
  'workloads',
  names.filter((name) => !isStudy(name)),
);

if (options.keep && (studies.length > 0 || workloads.some(([, { conference }]) => !conference)))
  refuse(`--keep is only for the workloads ${SETS.webrtc.join(', ')}`);

isolate();
console.log(`${cpus().length} × ${cpus()[0].model}, Linux ${release()}, Node ${process.version}`);

if (!(await compare(workloads, options))) process.exitCode = 1;
for (const [, study] of studies) if (!(await study(options))) process.exitCode = 1;
// This ends any servers that were kept.
process.exit();
