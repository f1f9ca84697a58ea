import { accessSync, constants, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';
import { beforeAll, beforeEach, TestRunner } from 'vitest';

/** Where `.ci/install` puts conda-forge's packages. */
const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'weir/programs');

/** The programs of `.ci/programs`, each with the folders outside the PATH in which it may be installed. */
const PROGRAMS = new Map(
  readFileSync(new URL('../../.ci/programs', import.meta.url), 'utf8')
    .split('\n')
    .filter((line) => /^[^#\s]/.test(line))
    .map((line) => line.split(/\s+/))
    .map(([name, source, first]) => [
      name,
      source === 'debian' ? ['/usr/sbin'] : [join(CACHE, first.replace(/[=<>].*/, ''), 'bin')],
    ]),
);

/** Finds a program. One that `.ci/programs` does not list is an error, since a fresh machine would lack it. */
function findPeer(name: string): string | undefined {
  const installed = PROGRAMS.get(name);
  if (!installed) throw new Error(`${name} is not in .ci/programs. Add a line for it there.`);
  // `npm run test:fast` runs the same tests whatever is installed.
  if (process.env.HIDE_PEERS) return undefined;
  const folders = [...(process.env.PATH ?? '').split(delimiter).filter(Boolean), ...installed];
  return folders.map((folder) => join(folder, name)).find(isExecutable);
}

/**
 * Returns the path of a program that the current test runs. If it is not installed, the test is skipped, and
 * the run ends with a list of such tests (.tools/vitest-skips.mjs). For a `beforeAll`, see `beforeAllWith`.
 */
export function requirePeer(name: string): string {
  const path = findPeer(name);
  if (path) return path;
  TestRunner.getCurrentTest()?.context.skip(`needs ${name}`);
  throw new Error(`${name} is not installed. Install it with .ci/install.`);
}

/** A `beforeAll` that needs programs. If one is missing, it does not run, and the suite's tests are skipped. */
export function beforeAllWith(names: string[], setUp: () => unknown, timeout?: number): void {
  beforeAll(async () => {
    if (names.every(findPeer)) await setUp();
  }, timeout);
  beforeEach(() => {
    for (const name of names) requirePeer(name);
  });
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}
