import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { requirePeer } from '../support/peers.ts';

const inProject = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

const SUITE = `
  import { beforeAllWith, requirePeer } from ${JSON.stringify(inProject('test/support/peers.ts'))};
  test('needs nothing', () => {});
  test('needs a program', () => requirePeer('promtool'));
  describe('set up with a program', () => {
    beforeAllWith(['tshark'], () => requirePeer('tshark'));
    test('one', () => {});
    test('two', () => {});
  });`;

/** Runs SUITE with an empty PATH. */
function runWithoutPrograms(env) {
  const folder = mkdtempSync(join(tmpdir(), 'weir-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'sample.test.ts'), SUITE);
  const args = ['run', '--globals', `--reporter=${inProject('.tools/vitest-skips.mjs')}`];
  return spawnSync(process.execPath, [inProject('node_modules/vitest/vitest.mjs'), ...args], {
    cwd: folder,
    env: { PATH: folder, ...env },
    encoding: 'utf8',
  });
}

test('a run without a program passes, and names the suites that it skipped and the command to run', () => {
  const { status, stderr } = runWithoutPrograms({});
  expect(stderr).toContain('Skipped (needs promtool):\n  sample.test.ts: 1\n');
  expect(stderr).toContain('Skipped (needs tshark):\n  sample.test.ts: 2\n');
  expect(stderr).toContain('.ci/run');
  expect(status).toBe(0);
});

test('the same run fails in CI', () => {
  const { status, stderr } = runWithoutPrograms({ CI: 'true' });
  expect(stderr).toContain('a skipped test is a failure');
  expect(status).toBe(1);
});

test('a test cannot use a program that CI would not install, even on a machine that has it', () => {
  expect(() => requirePeer('sh')).toThrow('sh is not in .ci/programs');
});
