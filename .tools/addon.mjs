// Compiles src/native/*.cc with the system's C++ compiler: no node-gyp, no Python and no download.
import { spawnSync } from 'node:child_process';
import { createHash, randomUUID } from 'node:crypto';
import fs from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const sources = join(root, 'src/native');
const FLAGS =
  '-std=c++20 -O2 -Wall -Wextra -shared -fPIC -fvisibility=hidden -Wl,-z,nodelete -DNAPI_VERSION=8';

export function ensureAddon() {
  if (process.platform !== 'linux') throw new Error(`the addon needs Linux, and this is ${process.platform}`);
  const files = fs.readdirSync(sources).filter((file) => /\.(cc|h)$/.test(file));
  const flags = `${FLAGS} ${process.env.CXXFLAGS ?? ''}`.trim().split(/\s+/);

  // Named after all that goes into it, so a stale one is never loaded. It links to this Node's own OpenSSL.
  const hash = createHash('sha256').update(flags.join(' '));
  for (const file of files.sort()) hash.update(fs.readFileSync(join(sources, file)));
  const prefix = `weir-${process.arch}-node${process.versions.modules}-`;
  const name = `${prefix}${hash.digest('hex').slice(0, 12)}.node`;

  const own = join(root, 'build');
  const built = [own, ...inCache('weir')].map((folder) => join(folder, name));
  const found = built.find((path) => fs.existsSync(path));
  if (found) return found;

  // The user's cache serves a package that someone else installed.
  const target = built.find((path) => isWritable(dirname(path)));
  if (!target) throw new Error(`the addon is not built, and ${own} is not writable`);
  // As one unit, which reads the standard headers once and so takes a third of the time.
  const units = files
    .filter((file) => file.endsWith('.cc'))
    .flatMap((file) => ['-include', join(sources, file)]);
  compile([...flags, '-isystem', nodeHeaders(), ...units, '-x', 'c++', '/dev/null'], target);
  if (dirname(target) === own) {
    const outdated = fs.readdirSync(own).filter((file) => file.startsWith(prefix) && file !== name);
    for (const file of outdated) fs.rmSync(join(own, file), { force: true });
  }
  return target;
}

function compile(args, target) {
  const compiler = process.env.CXX || 'c++';
  // Renamed into place, so that a process building at the same time never loads half a file.
  const partial = join(dirname(target), `${randomUUID()}.partial`);
  const [command, ...options] = compiler.trim().split(/\s+/);
  const { error, status, stderr } = spawnSync(command, [...options, ...args, '-o', partial], {
    encoding: 'utf8',
  });
  if (error?.code === 'ENOENT') {
    throw new Error(`the addon needs a C++ compiler, and ${compiler} was not found (apt install g++)`);
  }
  if (status !== 0) {
    fs.rmSync(partial, { force: true });
    throw new Error(`the addon did not compile with ${compiler}: ${error?.message ?? stderr.trim()}`);
  }
  if (stderr) console.warn(stderr);
  fs.renameSync(partial, target);
}

/** Official builds keep their headers beside the binary. Failing that, node-gyp may have fetched them. */
function nodeHeaders() {
  const prefixes = [
    process.env.npm_config_nodedir,
    dirname(dirname(fs.realpathSync(process.execPath))),
    ...inCache('node-gyp', process.versions.node),
  ];
  const folders = prefixes.filter(Boolean).map((prefix) => join(prefix, 'include/node'));
  const found = folders.find((folder) => fs.existsSync(join(folder, 'node_api.h')));
  if (found) return found;
  throw new Error(
    `the addon needs Node's headers, which are not in ${folders.join(' or ')} (npx node-gyp install fetches them)`,
  );
}

/** A path in the user's cache, as a list. It is empty for a user with no home, such as systemd's DynamicUser. */
function inCache(...names) {
  try {
    return [join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), ...names)];
  } catch {
    return [];
  }
}

function isWritable(folder) {
  try {
    fs.mkdirSync(folder, { recursive: true });
    fs.accessSync(folder, fs.constants.W_OK);
    return true;
  } catch {
    return false;
  }
}
