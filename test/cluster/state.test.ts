import { expect, test } from 'vitest';
import { RecordFormat } from '../../src/storage/format.ts';
import { State } from '../../src/storage/state.ts';
import { NoStore } from '../../src/storage/store.ts';

test('a refused deletion is taken back, unless the thing has ended by itself meanwhile', async () => {
  const store = new NoStore();
  const state = new State({ store, format: new RecordFormat() }, { info() {}, error() {} });
  const keys = ['lives', 'ends'];
  for (const key of keys) await state.commit(key, {});
  store.write = () => Promise.reject(new Error('the disk is full'));
  const deletions = Promise.allSettled(keys.map((key) => state.commit(key, undefined)));
  state.note('ends', undefined);
  expect((await deletions).map(({ status }) => status)).toEqual(['rejected', 'rejected']);
  expect([...state.records.keys()]).toEqual(['lives']);
  await state.close();
});

test('an outage is logged once for each cause, so the one that lasts is named', async () => {
  const store = new NoStore();
  const logged = [];
  const log = { info() {}, error: ({ err }) => logged.push(err.message) };
  const state = new State({ store, format: new RecordFormat() }, log);
  store.write = () => Promise.reject(new Error('the connection was lost'));
  store.reopen = () => Promise.reject(new Error('WRONGPASS'));
  state.note('key', {});
  await expect.poll(() => state.health.failures).toBeGreaterThanOrEqual(3);
  expect(logged).toEqual(['the connection was lost', 'WRONGPASS']);
  await state.close();
});

test('a store that fails during the start is named by its own error, with no word of calls', async () => {
  const store = new NoStore();
  const state = new State({ store, format: new RecordFormat() }, { info() {}, error() {} });
  store.write = () => Promise.reject(new Error('Command timed out'));
  await expect(state.start()).rejects.toThrow(/^Command timed out$/);
  await state.close();
});
