import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const IMPORT =
  /^(?:import|(?:import|export) [^;=]*? from) ["']([^"']+)["'];|\b(?:import|__require[()]*)\(["']([^"']+)["']\)/gm;

/** The files of the built package that an entry point can load, and the packages that they name. */
function loadedBy(entry: string) {
  const files = new Set([new URL(`../../dist/${entry}`, import.meta.url).href]);
  const packages = new Set();
  for (const file of files) {
    for (const [, early, name = early] of readFileSync(new URL(file), 'utf8').matchAll(IMPORT)) {
      if (name.startsWith('.')) files.add(new URL(name, file).href);
      else packages.add(name.replace(/^node:.*/, 'node'));
    }
  }
  return { files: [...files], packages: [...packages] };
}

test('a media worker is one file and loads no package, so that a crashed one is soon back', () => {
  const { files, packages } = loadedBy('plane/worker.js');
  expect([files.length, packages]).toEqual([1, ['node']]);
});

test('the command is a few files, which hold TypeBox with its licence and leave the other packages to npm', () => {
  const { files, packages } = loadedBy('cli/main.js');
  expect(files.length).toBeLessThan(20);
  expect(packages).toEqual(expect.arrayContaining(['fastify', 'ioredis', 'jose']));
  expect(packages.filter((name) => name.startsWith('typebox'))).toEqual([]);
  const licence = readFileSync(new URL('../../node_modules/typebox/license', import.meta.url), 'utf8');
  const lines = licence.split(/\r?\n/).map((line) => line.trim());
  const texts = files.map((file) => readFileSync(new URL(file), 'utf8'));
  expect(texts.some((text) => lines.every((line) => text.includes(line)))).toBe(true);
});
