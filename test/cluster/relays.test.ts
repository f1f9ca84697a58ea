import { expect, test } from 'vitest';
import { Events } from '../../src/control/events.ts';
import { RoomRecord } from '../../src/control/service/records.ts';
import { Relays, trunkAddressOf } from '../../src/control/service/relays/relays.ts';
import { resolveSettings } from '../../src/control/settings.ts';

test.each([
  { legs: 10, loads: [0.7, 0], goesTo: undefined },
  { legs: 9, loads: [0.9, 0], goesTo: undefined },
  { legs: 10, loads: [0.9, 0.8], goesTo: undefined },
  { legs: 10, loads: [0.9, 0.5, 0.2], goesTo: 2 },
  { legs: 250, loads: [0, 0.5], goesTo: 1 },
])(
  'with $legs legs and loads of $loads, the next leg goes to secondary $goesTo',
  async ({ legs, loads, goesTo }) => {
    const workers = loads.map((load, index) => ({ index, load, ready: true, call: async () => 1 }));
    const room = new RoomRecord({ id: 'room', mode: 'sfu', options: {} }, workers[0]);
    for (let id = 0; id < legs; id++) room.legs.set(`${id}`, {});
    const rooms = { keepSecondary: (_, secondary) => room.secondaries.set(secondary.place.relay, secondary) };
    const settings = resolveSettings({});
    const relays = new Relays({
      settings,
      rooms,
      events: new Events(),
      drain: {},
      workers,
      native: true,
      peers: () => [],
    });
    expect((await relays.choose(room))?.worker.index).toBe(goesTo);
  },
);

test('trunks go to the private address of a node behind NAT', () => {
  const behindNat = { mediaAddress: '0.0.0.0', announce: '203.0.113.5' };
  const addressFor = (advertise) => trunkAddressOf(resolveSettings({ ...behindNat, advertise }));
  expect(addressFor('http://10.0.0.5:8080')).toBe('10.0.0.5');
  expect(addressFor('https://weir.example')).toBe('203.0.113.5');
  for (const wrong of ['10.0.0.5:8080', 'http://10.0.0.5/v1', 'http://a:b@10.0.0.5']) {
    expect(() => addressFor(wrong)).toThrow('advertise must be a URL');
  }
});
