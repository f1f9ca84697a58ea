import Type from 'typebox';
import { expect, test } from 'vitest';
import { CLIENT_MESSAGES } from '../../src/control/joining/protocol.ts';
import { NewLegSchema } from '../../src/control/schemas.ts';
import { findFault } from '../../src/control/validation.ts';
import { readSdp } from '../../src/negotiation/sdp/read.ts';
import { connectGuest } from '../support/guest.ts';
import { startServer } from '../support/server.ts';

/** The paths in a JSON Schema at which a caller could send a value of any size. */
function unbounded(schema, path: string): string[] {
  if (schema.enum || schema.const !== undefined) return [];
  const branches = schema.anyOf ?? schema.oneOf ?? schema.allOf;
  if (branches) return branches.flatMap((branch) => unbounded(branch, path));
  const needs = (limit: unknown) => (limit === undefined ? [path] : []);
  if (schema.type === 'string') return needs(schema.maxLength);
  if (schema.type === 'array') return [...needs(schema.maxItems), ...unbounded(schema.items, `${path}[]`)];
  if (schema.type !== 'object') return needs(schema.type);
  const fields = Object.entries(schema.properties ?? {}).flatMap(([name, field]) =>
    unbounded(field, `${path}.${name}`),
  );
  if (schema.additionalProperties === false) return fields;
  const [entry = schema.additionalProperties ?? {}] = Object.values(schema.patternProperties ?? {});
  return [
    ...fields,
    ...needs(schema.maxProperties && schema.propertyNames?.maxLength),
    ...unbounded(entry, `${path}.*`),
  ];
}

test('the walk finds a missing bound of each kind', () => {
  const map = Type.Record(Type.String(), Type.Number(), { maxProperties: 1 });
  const fields = { list: Type.Array(Type.Union([Type.Number(), Type.String()])), map, any: Type.Unknown() };
  const schema = Type.Object(fields, { additionalProperties: false });
  expect(unbounded(schema, '')).toEqual(['.list', '.list[]', '.map', '.any']);
});

test('every string, list and map that a caller can send has a bound', async () => {
  const { paths } = await (await startServer()).get('/openapi.json');
  const operations = Object.values(paths).flatMap((methods) => Object.values(methods));
  const inputs = operations.flatMap(({ operationId, parameters = [], requestBody }) => [
    ...parameters.map(({ name, schema }) => [`${operationId} ${name}`, schema]),
    ...Object.values(requestBody?.content ?? {}).map(({ schema }) => [`${operationId} body`, schema]),
  ]);
  expect(inputs.length).toBeGreaterThan(40);
  const all = [...inputs, ...Object.entries(CLIENT_MESSAGES)];
  expect(all.flatMap(([name, schema]) => unbounded(schema, name))).toEqual([]);
});

test('validation reads nothing of a list that is too long, and nothing after the first fault', () => {
  const read = new Set();
  const watched = (list: unknown[]) =>
    new Proxy(list, {
      get(target, key) {
        if (/^\d+$/.test(String(key))) read.add(key);
        return target[key];
      },
    });
  expect(findFault(NewLegSchema, { subscribe: watched(Array(1001).fill('a')) })).toEqual({
    path: 'subscribe',
    problem: 'must not have more than 1000 items',
  });
  expect([...read]).toEqual([]);
  expect(findFault(NewLegSchema, { subscribe: watched(['a', ...Array(999).fill(1)]) }).path).toBe(
    'subscribe[1]',
  );
  expect([...read]).toEqual(['0', '1']);
});

test.each([
  [{ name: '😀'.repeat(200) }, undefined],
  [{ name: `a${'\u0301'.repeat(200)}` }, 'name must not have more than 200 characters'],
  [{ preferredLayer: { sources: { a: { spatial: -1 } } } }, 'preferredLayer.sources.a.spatial must be >= 0'],
  [
    { preferredLayer: { sources: { ['a'.repeat(65)]: {} } } },
    'preferredLayer.sources has a key that must not have more than 64 characters',
  ],
])('lengths count code points, and maps are checked by key and value: %#', (body, expected) => {
  const fault = findFault(NewLegSchema, body);
  expect(fault && `${fault.path} ${fault.problem}`).toBe(expected);
});

test('a large message before the token is refused unparsed', async () => {
  const { url } = await startServer({ token: 'control' });
  const stranger = await connectGuest(url, 'any');
  stranger.socket.send('['.repeat(200_000));
  expect(await stranger.next('closed')).toMatchObject({
    code: 'invalid',
    detail: expect.stringContaining('16384 bytes'),
  });
});

test.each([
  ['a=x\n'.repeat(12_001), /more than 12000 lines/],
  [`a=ice-pwd:${'x'.repeat(20_000)}`, /^SDP line 2 has more than 20000 characters$/],
])('an SDP of too many lines, or too long a line, is refused before it is read: %#', (rest, problem) => {
  expect(() => readSdp(`v=0\n${rest}`)).toThrow(problem);
});
