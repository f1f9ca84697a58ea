import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const IMPORT = /^(?:import|(?:import|export) [^;=]*? from) '([^']+)';/gm;

test("a media worker does not load TypeBox, whose hundreds of modules would delay a crashed one's return", () => {
  const modules = new Set([new URL('../../dist/plane/worker.js', import.meta.url).href]);
  const importers = [];
  for (const module of modules) {
    for (const [, name] of readFileSync(new URL(module), 'utf8').matchAll(IMPORT)) {
      if (name.startsWith('.')) modules.add(new URL(name, module).href);
      else if (name.startsWith('typebox')) importers.push(module);
    }
  }
  expect(modules.size).toBeGreaterThan(100);
  expect(importers).toEqual([]);
});
