import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';

const SOURCE = fileURLToPath(new URL('../../src', import.meta.url));
/** Matches `from './a.ts'`, `import './a.ts'` and `import('./a.ts')`, and so type imports too. */
const IMPORT = /\b(?:from |import ?\(?)'(\.[^']*\.ts)'/g;

/** The files that import themselves through others, given what each file imports. */
function filesInCircles(imports: Map<string, string[]>): string[] {
  return [...imports.keys()].filter((file) => {
    const reached = new Set(imports.get(file));
    for (const other of reached) for (const next of imports.get(other) ?? []) reached.add(next);
    return reached.has(file);
  });
}

const importsOf = (file: string, text: string) =>
  [...text.matchAll(IMPORT)].map(([, path]) => join(dirname(file), path));

test('a circle is found whichever kind of import closes it', () => {
  const files = {
    'a.ts': "import type { B } from './x/b.ts';",
    'x/b.ts': "export {\n  c,\n} from './c.ts';",
    'x/c.ts': "type A = import('../a.ts').A; import './leaf.ts';",
    'x/leaf.ts': '',
    'user.ts': "import './a.ts';",
  };
  const imports = new Map(Object.entries(files).map(([file, text]) => [file, importsOf(file, text)]));
  expect(filesInCircles(imports)).toEqual(['a.ts', 'x/b.ts', 'x/c.ts']);
});

test('src has no import circle, type imports included', () => {
  const files = readdirSync(SOURCE, { recursive: true }).filter((file) => file.endsWith('.ts'));
  const imports = new Map(
    files.map((file) => [file, importsOf(file, readFileSync(join(SOURCE, file), 'utf8'))]),
  );
  expect([...imports.values()].flat().length).toBeGreaterThan(files.length);
  expect(filesInCircles(imports)).toEqual([]);
});
