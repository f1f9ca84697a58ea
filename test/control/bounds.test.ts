import Type from 'typebox';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { CLIENT_MESSAGES } from '../../src/control/joining/protocol.ts';
import { NewLegSchema } from '../../src/control/schemas.ts';
import { findFault } from '../../src/control/validation.ts';
import { answerElsewhere, negotiate } from '../../src/negotiation/index.ts';
import { readSdp } from '../../src/negotiation/sdp/read.ts';
import { context } from '../negotiation/support.ts';
import { connectGuest, webRtcOffer } from '../support/guest.ts';
import { seededRandom } from '../support/random.ts';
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
  [`m=audio 9 RTP/AVP${' 0'.repeat(9000)}\n`.repeat(6), /more than 50000 words/],
  [`a=simulcast:send ${'a;b,'.repeat(4500)}\n`.repeat(6), /more than 50000 words/],
])(
  'an SDP of too many lines or words, or too long a line, is refused before it is read: %#',
  (rest, problem) => {
    expect(() => readSdp(`v=0\n${rest}`)).toThrow(problem);
  },
);

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** `lines` m-lines with `formats` formats each. `more` gives further attributes for a payload type and a line. */
function manyFormats(lines, formats, more = (_type, _line) => [], session = []) {
  const types = times(formats, (index) => 96 + index);
  const media = times(lines, (line) => [
    `m=video 5004 RTP/AVPF ${types.join(' ')}`,
    `a=mid:${line}`,
    ...types.flatMap((type) => [`a=rtpmap:${type} VP8/90000`, ...more(type, line)]),
  ]);
  const group = `a=group:BUNDLE ${times(lines, String).join(' ')}`;
  return ['v=0', 'c=IN IP4 127.0.0.1', 'a=rtcp-mux', group, ...session, ...media.flat()].join('\n');
}
const parameters = (count) => (type) => [`a=fmtp:${type} ${times(count, (name) => `${name}=1`).join(';')}`];
const extensions = (count, length) =>
  times(count, (id) => `a=extmap:${id + 1} urn:${'x'.repeat(length)}${id}`);
const WILDCARDS = ['nack', 'nack pli', 'ccm fir', 'goog-remb'].map((token) => `a=rtcp-fb:* ${token}`);

test.each([
  ['2560 formats', (over) => manyFormats(128 + over, 20)],
  [
    '640 formats, not counting',
    (over) => manyFormats(32 + over, 20, (type, line) => [`a=fmtp:${type} x=${line}`]),
  ],
  ['48 parameters', (over) => manyFormats(1, 1, parameters(48 + over))],
  ['5120 format parameters', (over) => manyFormats(128 + over, 1, parameters(40))],
  ['7680 kinds of feedback', (over) => manyFormats(96 + over, 20, (type) => (type === 96 ? WILDCARDS : []))],
  ['3072 header extensions', (over) => manyFormats(96 + over, 1, undefined, extensions(32, 1))],
  ['200000 characters', (over) => manyFormats(200 + over, 1, undefined, extensions(10, 95))],
])('an SDP may have no more than %s', (limit, sdp) => {
  expect(readSdp(sdp(0)).lines.every(({ codecs }) => codecs.length > 0)).toBe(true);
  expect(() => readSdp(sdp(1))).toThrow(`more than ${limit}`);
});

test('m-lines that repeat one another are worked out once, and one that differs is not mistaken for them', () => {
  const sdp = manyFormats(4, 2, (type, line) => (line === 2 ? [`a=rtcp-fb:${type} nack`] : []));
  const { sections } = negotiate({ sdp }, context()).leg;
  expect(sections.map(({ formats }) => formats === sections[0].formats)).toEqual([true, true, false, true]);
  expect(sections.map(({ formats }) => formats[1].feedback)).toEqual([[], [], ['nack'], []]);
});

test('an answer that is given to another server is the one that server would have made', () => {
  const servers = [['10.0.0.1'], ['fd00::2', '10.0.0.2'], ['10.0.0.3', '10.0.0.4']].map((addresses) => () => {
    const reach = { networks: addresses.map((announce) => ({ announce })), tcpPort: addresses.length };
    return context({ mode: 'sfu', address: addresses[0], reach, random: seededRandom(1) });
  });
  for (const sdp of [manyFormats(2, 2), webRtcOffer('sendrecv')])
    for (const here of servers)
      for (const there of servers)
        expect(answerElsewhere(negotiate({ sdp }, here()), there())).toEqual(negotiate({ sdp }, there()));
});

test('a list shows each leg as it is now, and the YAML description equals the JSON one', async () => {
  const weir = await startServer();
  const room = await weir.createRoom({ mode: 'sfu' });
  const legs = `/v1/rooms/${room}/legs`;
  expect(await weir.get(legs)).toEqual({ items: [] });
  const first = await weir.post(legs, { id: 'a', name: 'Zoë "😀"', sdp: webRtcOffer('sendrecv') });
  await weir.post(legs, { id: 'b', sdp: webRtcOffer('sendrecv') });
  expect(await weir.get(`${legs}?limit=1`)).toEqual({ items: [first], next: 'a' });
  const changed = await weir.patch(`${legs}/b`, { mute: true });
  expect([await weir.get(legs), changed.mute]).toEqual([{ items: [first, changed] }, true]);
  expect(parse(await weir.get('/docs/yaml'))).toEqual(await weir.get('/openapi.json'));
});
