import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';
import { BaseSequencer, type Reporter, type TestSpecification } from 'vitest/node';

/** A skipped test looks like a passed one, so in CI it fails the run. */
const forbidSkips: Reporter = {
  onTestRunEnd(modules) {
    for (const test of modules.flatMap((module) => [...module.children.allTests('skipped')])) {
      console.error(`Skipped, which CI forbids: ${test.module.relativeModuleId} > ${test.fullName}`);
      process.exitCode = 1;
    }
  },
};

/** Short files that run for long. Without timings from an earlier run, Vitest would leave them till last. */
const SLOW =
  /test\/(package|cluster\/(kills|survival|folder|nodes)|interop|plane|cli|soak|browser\/congestion)\b/;

/** These leave nothing behind in their process, and so can share one load of the source. */
const SIMULATED = 'test/{audio,congestion,leg,negotiation,room,wire}/**/*.test.ts';
/** The slow files mostly wait on real time, so there is work for more workers than cores. */
const maxWorkers = Math.min(availableParallelism() + 1, 8);

class SlowFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]) {
    const isSlow = ({ moduleId }: TestSpecification) => Number(SLOW.test(moduleId));
    return (await super.sort(files)).sort((a, b) => isSlow(b) - isSlow(a));
  }
}

export default defineConfig({
  test: {
    projects: [
      {
        extends: true,
        test: {
          name: 'node',
          include: ['test/**/*.test.ts'],
          exclude: ['test/browser/**', SIMULATED],
          maxWorkers,
        },
      },
      { extends: true, test: { name: 'simulated', include: [SIMULATED], isolate: false, maxWorkers } },
      // A browser in a call takes a core and must keep up with real time, so these run afterwards.
      {
        extends: true,
        test: {
          name: 'browser',
          include: ['test/browser/**/*.test.ts'],
          maxWorkers: Math.min(availableParallelism(), 4),
          sequence: { groupOrder: 1 },
        },
      },
    ],
    sequence: { sequencer: SlowFirst },
    reporters: process.env.CI ? ['default', forbidSkips] : ['default'],
    // Tests of a real server run the built package.
    globalSetup: '.tools/vitest-build.mjs',
    // Limits for a hung test, not measures of speed: they must hold on a loaded machine.
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 20_000, interval: 10 } },
    // Node loads the built package itself, as it does for a user.
    server: { deps: { external: [/\/dist\//, /\/\.tools\//] } },
  },
});
