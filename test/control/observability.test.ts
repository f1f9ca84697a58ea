import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { histogram, Meter } from '../../src/base/meter.ts';
import { exposition } from '../../src/control/metrics/readings.ts';
import { sumReadings } from '../../src/plane/readings.ts';
import { rtp } from '../support/packets.ts';
import { requirePeer } from '../support/peers.ts';
import { startServer, type TestServer, udpPair, until } from '../support/server.ts';

let weir: TestServer;
beforeAll(async () => {
  weir = await startServer({ args: ['--leg-metrics', '--workers=2'] });
});
afterAll(() => weir.stop());

test("workers' histograms add up to cumulative buckets", () => {
  const family = histogram('weir_test_seconds', 'A test.', [1, 2]);
  const readings = [
    [0.5, 1.5],
    [1, 9],
  ].flatMap((samples) => {
    const meter = new Meter();
    for (const sample of samples) meter.series(family).observe(sample);
    return meter.read();
  });
  const text = exposition(sumReadings(readings).filter((each) => each.family.name === family.name));
  expect(text.trim().split('\n').slice(2)).toEqual([
    'weir_test_seconds_bucket{le="1"} 2',
    'weir_test_seconds_bucket{le="2"} 3',
    'weir_test_seconds_bucket{le="+Inf"} 4',
    'weir_test_seconds_sum 12',
    'weir_test_seconds_count 4',
  ]);
});

test("a leg's series pass promtool, and go when it does", async () => {
  const room = await weir.createRoom();
  const alice = await weir.join(room, { id: 'alice' });
  for (const sequence of [1, 2, 3]) alice.send(rtp({ ssrc: 7, sequence }));
  await until('the stream', async () => (await weir.stats(room, 'alice')).streams[0]?.packets === 3);
  expect(await weir.metric('weir_leg_packets_total', { room, leg: 'alice', ssrc: 7, direction: 'in' })).toBe(
    3,
  );
  expect(await weir.metric('weir_legs', { kind: 'plain' })).toBe(1);
  execFileSync(requirePeer('promtool'), ['check', 'metrics'], { input: await weir.get('/metrics') });
  await weir.delete(`/v1/rooms/${room}`);
  expect(await weir.get('/metrics')).not.toContain('alice');
});

test('by default, nothing that a caller names becomes a label', async () => {
  const plain = await startServer();
  const room = await plain.createRoom({ id: 'chosen-room' });
  (await plain.join(room, { id: 'chosen-leg' })).send(rtp());
  await plain.request('GET', '/chosen-path');
  await until('the stream', async () => (await plain.stats(room, 'chosen-leg')).streams.length);
  expect(await plain.get('/metrics')).not.toContain('chosen');
});

test('the manual names every metric and drop reason', async () => {
  const page = readFileSync(new URL('../../docs/metrics.md', import.meta.url), 'utf8');
  const found = (await weir.get('/metrics')).matchAll(
    /^(?:# TYPE |weir_dropped_packets_total\{reason=")([\w-]+)/gm,
  );
  const missing = [...found].map(([, name]) => name).filter((name) => !page.includes(`\`${name}\``));
  expect(missing, 'Add a row for each of these to docs/metrics.md').toEqual([]);
});

test('the examples that the documentation page offers are accepted', async () => {
  const { paths } = await weir.get('/openapi.json');
  for (const [method, route] of [
    ['post', '/v1/rooms'],
    ['patch', '/v1/rooms/{room}'],
    ['post', '/v1/rooms/{room}/legs'],
    ['patch', '/v1/rooms/{room}/legs/{leg}'],
  ]) {
    const { example } = paths[route][method].requestBody.content['application/json'];
    // The example's own port may belong to another program.
    if (example.remote) example.remote.port = (await udpPair()).rtp.port;
    await weir[method](route.replace('{room}', 'demo').replace('{leg}', 'bob'), example);
  }
  expect(await weir.get('/v1/rooms/demo/legs/bob')).toMatchObject({ mute: true });
  await weir.delete('/v1/rooms/demo');
});

test('the OpenAPI document has the schemas that check requests, and its page needs no other host', async () => {
  const { paths } = await weir.get('/openapi.json');
  const { requestBody, responses } = paths['/v1/rooms/{room}/legs'].post;
  expect(Object.keys(requestBody.content['application/json'].schema.properties)).toEqual(
    expect.arrayContaining(['id', 'sdp', 'codecs', 'offer', 'mute']),
  );
  expect(responses.default.content).toHaveProperty(['application/problem+json']);
  expect(JSON.stringify(paths['/v1/events'])).toContain('stream.started');

  const links = [...(await weir.get('/docs')).matchAll(/(?:src|href)="([^"]+)"/g)];
  expect(links.length).toBeGreaterThan(0);
  for (const [, link] of links) {
    const { origin, pathname } = new URL(link, `${weir.url}/docs`);
    expect(origin).toBe(weir.url);
    await weir.get(pathname);
  }
});
