import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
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
