import { expect, onTestFinished, test } from 'vitest';
import { Meter } from '../../src/base/meter.ts';
import { writeScript } from '../../src/plane/warm-up/script.ts';
import { Stage } from '../../src/plane/warm-up/stage.ts';
import { WarmUp } from '../../src/plane/warm-up/warm-up.ts';
import { openNetwork } from '../../src/transport/udp/network.ts';
import { startServer } from '../support/server.ts';
import { SETTINGS } from '../support/sim-room.ts';

const WARMING = { env: { WEIR_WARM_UP: 'true' } };

test.each([true, false])('every leg of every scene carries its media, with SRTP %s', (native) => {
  for (const scene of writeScript(native)) {
    const errors = [];
    const stage = new Stage({ ...scene, frames: 50 }, { media: SETTINGS, network: { native } }, (error) =>
      errors.push(error),
    );
    while (stage.play());
    const total = (name, ...labels) =>
      stage.meter
        .read()
        .find(({ family }) => family.name === name)
        .series.filter((each) => labels.every((label) => each.labels.includes(label)))
        .reduce((sum, { value }) => sum + value, 0);
    const sections = scene.rooms.flatMap(({ legs }) => legs.flatMap((leg) => leg.sections));
    expect(errors).toEqual([]);
    expect(total('weir_dropped_packets_total')).toBe(0);
    expect(total('weir_streams')).toBeGreaterThanOrEqual(sections.filter(({ receive }) => receive).length);
    expect(total('weir_packets_total', 'in', 'rtcp')).toBeGreaterThan(0);
  }
});

test('a rehearsal ends by itself, and shows in no count, gauge or load', async () => {
  const server = await startServer(WARMING);
  expect(await server.metric('weir_worker_warming_up')).toBe(1);
  expect(await server.metric('weir_worker_load_ratio')).toBe(0);
  await expect
    .poll(() => server.metric('weir_worker_warming_up'), { timeout: 50_000, interval: 250 })
    .toBe(0);
  for (const name of [
    'weir_packets_total',
    'weir_streams',
    'weir_batches_total',
    'weir_worker_errors_total',
  ]) {
    expect(await server.metric(name), name).toBe(0);
  }
});

test('a rehearsal that is stopped plays no further scene', async () => {
  const network = openNetwork({ address: '127.0.0.1', meter: new Meter() });
  onTestFinished(() => network.close());
  const warmUp = new WarmUp({ media: SETTINGS, network: {} }, network, expect.unreachable);
  const rehearsal = warmUp.rehearse(writeScript(true));
  while (warmUp.stages.length === 0) await new Promise(setImmediate);
  warmUp.stop();
  await rehearsal;
  expect(warmUp.stages).toHaveLength(1);
  expect(warmUp.stages[0].play()).toBe(true);
});
