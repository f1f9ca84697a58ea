// Installs and builds whatever is missing or stale: dependencies, dist/ and the addon.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { ensureAddon } from './addon.mjs';
import { emit, root } from './dist.mjs';

process.chdir(root);

function run(command, ...args) {
  const { error, status } = spawnSync(command, args, { stdio: ['ignore', 2, 2] });
  if (status === 0) return;
  console.error(`weir: ${[command, ...args].join(' ')} failed${error ? `: ${error.message}` : ''}`);
  process.exit(1);
}

function readJson(path) {
  return fs.existsSync(path) ? JSON.parse(fs.readFileSync(path, 'utf8')) : undefined;
}

function install() {
  // A linked node_modules belongs to another checkout.
  if (fs.lstatSync('node_modules', { throwIfNoEntry: false })?.isSymbolicLink()) return;
  const { dependencies, devDependencies } = readJson('package.json');
  const locked = readJson('package-lock.json').packages;
  // npm's own record, as a package may spell its version differently ("v1.0.0").
  const installed = readJson('node_modules/.package-lock.json')?.packages ?? {};
  const current = Object.keys({ ...dependencies, ...devDependencies })
    .map((name) => `node_modules/${name}`)
    .every((path) => fs.existsSync(path) && installed[path]?.version === locked[path]?.version);
  if (!current) run('npm', 'ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund');
}

async function buildDist() {
  const files = fs
    .readdirSync('src', { recursive: true })
    .filter((file) => /\.(ts|json|html|css|svg)$/.test(file));
  const hash = createHash('sha256');
  for (const path of [
    'tsconfig.json',
    'package-lock.json',
    '.tools/bundle.mjs',
    ...files.sort().map((file) => join('src', file)),
  ]) {
    hash.update(path).update(fs.readFileSync(path));
  }
  const stamp = hash.digest('hex');
  if (readJson('dist/.stamp') === stamp) return;

  fs.rmSync('dist', { recursive: true, force: true });
  const typescript = dirname(createRequire(import.meta.url).resolve('typescript/package.json'));
  emit(join(root, 'dist'), (...args) => run(process.execPath, join(typescript, 'bin/tsc'), ...args));
  // Imported late, because a fresh clone has no bundler until `install` has run.
  await (await import('./bundle.mjs')).bundle();
  fs.writeFileSync('dist/.stamp', JSON.stringify(stamp));
}

install();
await buildDist();
try {
  ensureAddon();
} catch (error) {
  console.warn(`weir: warning: ${error.message}\nWeir will run on node:dgram, without ECN, SRTP or WebRTC.`);
}
