import { availableParallelism } from 'node:os';
import { defineConfig, type TestProjectInlineConfiguration } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

/** Short files that run for long. Without timings from an earlier run, Vitest would leave them till last. */
const SLOW =
  /test\/(package|cluster\/(kills|survival|folder|nodes)|interop|plane|cli|soak|browser\/congestion)\b/;

/** These leave nothing behind in their process, and so can share one load of the source. */
const SIMULATED = 'test/{audio,congestion,leg,negotiation,room,wire}/**/*.test.ts';

/** `npm run test:fast` runs these folders. The others spend their time starting real servers and programs. */
const FAST = 'test/{audio,base,congestion,contract,leg,negotiation,project,room,transport,wire}/**';
/** It leaves out the files in them that take over about 5 s of a core. */
const LONG = [
  'audio/decoder',
  'leg/congestion/{control,targets}',
  'leg/rtcp/simulation',
  'room/{cascade-data,data,pause-convergence,restart,stories/stories,tmmbr}',
  'transport/{sctp,srtp}',
].map((name) => `test/${name}.test.ts`);

class SlowFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]) {
    const isSlow = ({ moduleId }: TestSpecification) => Number(SLOW.test(moduleId));
    return (await super.sort(files)).sort((a, b) => isSlow(b) - isSlow(a));
  }
}

/** A project's own number of workers would override the one on the command line. */
const workers = (count: number) =>
  process.argv.some((argument) => /^--max-?workers/i.test(argument)) ? {} : { maxWorkers: count };

function projects(fast: boolean): TestProjectInlineConfiguration['test'][] {
  // The slow files mostly wait on real time, so there is work for more workers than cores.
  const busy = workers(Math.min(availableParallelism() + 1, 8));
  const exclude = fast ? LONG : [];
  const simulated = { name: 'simulated', include: [SIMULATED], exclude, isolate: false, ...busy };
  const node = {
    name: 'node',
    include: [`${fast ? FAST : 'test/**'}/*.test.ts`],
    exclude: ['test/browser/**', SIMULATED, ...exclude],
    ...busy,
  };
  // A browser in a call takes a core and must keep up with real time, so these run afterwards.
  const browser = {
    name: 'browser',
    include: ['test/browser/**/*.test.ts'],
    sequence: { groupOrder: 1 },
    ...workers(Math.min(availableParallelism(), 4)),
  };
  return fast ? [node, simulated] : [node, simulated, browser];
}

/** Set by `npm run test:fast`. It makes test/support/peers.ts skip every test that needs a system program. */
const fast = Boolean(process.env.HIDE_PEERS);

export default defineConfig({
  test: {
    projects: projects(fast).map((test) => ({ extends: true, test })),
    sequence: { sequencer: SlowFirst },
    reporters: fast ? ['dot'] : ['default', './.tools/vitest-skips.mjs'],
    // Tests of a real server run the built package.
    globalSetup: '.tools/vitest-build.mjs',
    // Limits for a hung test, not measures of speed: they must hold on a loaded machine.
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 20_000, interval: 50 } },
    // Node loads the built package itself, as it does for a user.
    server: { deps: { external: [/\/dist\//, /\/\.tools\//] } },
  },
});
