// Runs the tests that reach the addon against a build of it with AddressSanitizer and UBSan.
import { execFileSync, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { root } from './dist.mjs';

const TESTS = ['native', 'fuzz/addon', 'transport/udp/network', 'transport/srtp', 'transport/dtls'];

const library = (name) =>
  execFileSync(process.env.CXX || 'c++', [`-print-file-name=${name}`], { encoding: 'utf8' }).trim();

process.env.CXXFLAGS =
  '-O1 -g1 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS';
// Built first, so that the compiler does not run under the sanitizer itself.
execFileSync(process.execPath, [join(root, '.tools/build.mjs')], { stdio: 'inherit' });

// Node is not built with ASan, so its runtime is loaded ahead, and with it the C++ library whose throws it intercepts.
// Node frees little as it exits, so leaks are left to the soak.
const { status } = spawnSync(
  process.execPath,
  ['node_modules/vitest/vitest.mjs', 'run', ...TESTS.map((name) => `test/${name}`)],
  {
    cwd: root,
    stdio: 'inherit',
    env: {
      ...process.env,
      LD_PRELOAD: `${library('libasan.so')} ${library('libstdc++.so')}`,
      ASAN_OPTIONS: 'detect_leaks=0',
    },
  },
);
process.exit(status ?? 1);
