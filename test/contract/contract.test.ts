import { existsSync, readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { flagOf, variableOf } from '../../src/cli/flags.ts';
import { EventSchema } from '../../src/control/events.ts';
import { CLIENT_MESSAGES } from '../../src/control/joining/protocol.ts';
import { SettingsSchema } from '../../src/control/settings.ts';
import { rtp } from '../support/packets.ts';
import { startServer, type TestServer } from '../support/server.ts';
import { expectKept, flatten } from './names.ts';

const ROOT = new URL('../../', import.meta.url);
const read = (path: string) => readFileSync(new URL(path, ROOT), 'utf8');

let weir: TestServer;
beforeAll(async () => {
  weir = await startServer({ args: ['--leg-metrics'] });
});
afterAll(() => weir.stop());

function describeOperation(route, { operationId: id, security, parameters = [], requestBody, responses }) {
  // Errors are alike everywhere, and events have a file of their own.
  const { default: problem, 101: _, ...replies } = responses;
  const bodies = (owner, { content = {} }) =>
    Object.entries(content).flatMap(([type, { schema }]) => [`${owner} ${type}`, ...flatten(schema, owner)]);
  return [
    `${id} ${route}${security?.length === 0 ? ' public' : ''}`,
    ...Object.keys(responses).map((status) => `${id} ${status}`),
    ...parameters.flatMap((each) => flatten(each.schema, `${id} ${each.in}.${each.name}`, each.required)),
    ...bodies(`${id} body`, requestBody ?? {}),
    ...Object.entries(replies).flatMap(([status, reply]) => bodies(`${id} ${status}`, reply)),
    ...bodies('problem', problem ?? {}),
  ];
}

test('the OpenAPI document loses no route, field or value', async () => {
  const { paths } = await weir.get('/openapi.json');
  const names = Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).flatMap(([method, each]) =>
      describeOperation(`${method.toUpperCase()} ${path}`, each),
    ),
  );
  await expectKept('openapi.txt', names);
});

test('no metric, label or fixed label value is lost', async () => {
  const room = await weir.createRoom();
  const [alice, bob] = [await weir.join(room), await weir.join(room)];
  alice.send(rtp({ payloadType: 0, payload: Buffer.alloc(160) }));
  await bob.rtp.receive();
  const text = await weir.get('/metrics');
  const varying = /^(le|worker|version|native|operation|status|room|leg|ssrc)$/;
  const families = [...text.matchAll(/^# TYPE (.*)$/gm)].map(([, family]) => family);
  const labels = [...text.matchAll(/^(\w+?)(?:_bucket|_sum|_count)?\{(.*)\}/gm)].flatMap(([, name, pairs]) =>
    [...pairs.matchAll(/(\w+)="(.*?)"/g)].map(
      ([, label, value]) => `${name}{${label}${varying.test(label) ? '' : `=${value}`}}`,
    ),
  );
  await expectKept('metrics.txt', [...families, ...labels]);
});

test('no setting is lost, and no default changes', () =>
  expectKept(
    'settings.txt',
    Object.entries(SettingsSchema.properties).flatMap(([name, schema]) => [
      `${name} ${flagOf(name)} ${variableOf(name)}`,
      ...flatten(schema, name),
    ]),
  ));

test('no event, and nothing that a guest may say, loses a field', () => {
  const [common, { anyOf: events }] = EventSchema.allOf;
  const messages = Object.entries(CLIENT_MESSAGES).flatMap(([type, schema]) =>
    flatten(schema, `guest:${type}`),
  );
  return expectKept('events.txt', [
    ...flatten(common, '*'),
    ...events.flatMap(({ properties: { type, ...properties }, required }) =>
      flatten({ properties, required }, type.const),
    ),
    ...messages,
  ]);
});

test('the package loses no command, entry point or export', () => {
  const { name, bin, exports } = JSON.parse(read('package.json'));
  const names = Object.entries(exports).flatMap(([entry, { types }]) => {
    const lists = types ? [...read(types).matchAll(/^export (?:type )?\{(.*?)\}/gms)] : [];
    const exported = lists.flatMap(([, list]) => list.match(/\w+(?=\s*(,|$))/g));
    return [name + entry.slice(1), ...exported.map((each) => `${name}${entry.slice(1)} ${each}`)];
  });
  return expectKept('exports.txt', [...names, ...Object.keys(bin).map((command) => `command ${command}`)]);
});

test('the standards table names only tests that exist', () => {
  const [table] = read('docs/standards.md').split('\n## ');
  const rows = table.match(/^\|.*/gm).slice(2);
  const named = rows.map((row) => [...row.matchAll(/\]\(\.\.\/(test\/.*?)\)/g)].map(([, path]) => path));
  expect(rows.filter((_, index) => named[index].length === 0)).toEqual([]);
  expect(named.flat().filter((path) => !existsSync(new URL(path, ROOT)))).toEqual([]);
});
