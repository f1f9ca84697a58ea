#!/usr/bin/env node
// The `weir` command.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { emit, root } from './dist.mjs';

/** An install from git with --ignore-scripts leaves the sources uncompiled, and brings no compiler. */
function compile() {
  const { devDependencies } = JSON.parse(fs.readFileSync(join(root, 'package.json'), 'utf8'));
  const typescript = `typescript@${devDependencies.typescript}`;
  console.error(`weir: the install ran no scripts, so compiling once with ${typescript}`);
  const partial = fs.mkdtempSync(join(root, 'dist-'));
  const npm = ['exec', '--yes', '--ignore-scripts', '--prefer-offline', '--package', typescript, '--', 'tsc'];
  try {
    emit(partial, (...args) => {
      const { status } = spawnSync('npm', [...npm, ...args, '--types', ''], { stdio: ['ignore', 2, 2] });
      if (status !== 0) throw new Error('the compiler failed');
    });
    if (!fs.existsSync(join(root, 'dist'))) fs.renameSync(partial, join(root, 'dist'));
  } finally {
    fs.rmSync(partial, { recursive: true, force: true });
  }
}

try {
  if (!fs.existsSync(join(root, 'dist'))) compile();
} catch (error) {
  console.error(`weir: cannot compile: ${error.message}. Install it again without --ignore-scripts.`);
  process.exit(1);
}
await import('../dist/cli/main.js');
