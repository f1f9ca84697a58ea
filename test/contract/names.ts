import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect } from 'vitest';

/** Holds a list of public names to its file. Updating snapshots accepts additions, and never a removal. */
export async function expectKept(file: string, names: string[]) {
  const path = fileURLToPath(new URL(file, import.meta.url));
  const present = new Set(names);
  const kept = readFileSync(path, 'utf8').split('\n').filter(Boolean);
  expect(
    kept.filter((name) => !present.has(name)),
    `These are gone or changed, which breaks users. If that is meant, delete them from test/contract/${file}`,
  ).toEqual([]);
  await expect(
    `${[...present].sort().join('\n')}\n`,
    'There are new public names, which will be kept for ever. Accept them with: npm test -- test/contract -u',
  ).toMatchFileSnapshot(path);
}

const PROSE = ['description', 'title', 'examples'];

/** A JSON Schema as one line for each field and each allowed value, without its prose. */
export function flatten(schema, path: string, required = false): string[] {
  const {
    properties = {},
    required: needed = [],
    items,
    anyOf = [],
    allOf = [],
    enum: values = [],
    ...rest
  } = schema;
  const { patternProperties = {}, propertyNames, additionalProperties, type, ...limits } = rest;
  const facts = Object.entries(limits)
    .filter(([name, value]) => !PROSE.includes(name) && value !== undefined)
    .map(([name, value]) => `${name}=${JSON.stringify(value)}`);
  const entries = [...Object.values(patternProperties), additionalProperties].filter((each) => each?.type);
  const line = (facts: string[]) =>
    [path, type, required && 'required', ...facts.sort()].filter(Boolean).join(' ');
  return [
    line(facts),
    // A field that had no limit on its size may gain one. A limit that it has may not change.
    line(facts.filter((fact) => !/^max(Length|Items)=/.test(fact))),
    ...(propertyNames ? flatten(propertyNames, `${path}.<key>`) : []),
    ...values.map((value) => `${path} = ${value}`),
    ...Object.entries(properties).flatMap(([name, field]) =>
      flatten(field, `${path}.${name}`, needed.includes(name)),
    ),
    ...entries.flatMap((entry) => flatten(entry, `${path}.*`)),
    ...(items ? flatten(items, `${path}[]`) : []),
    ...[...anyOf, ...allOf].flatMap((branch) => flatten(branch, path)),
  ];
}
