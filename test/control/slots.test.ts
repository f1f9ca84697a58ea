import { expect, test } from 'vitest';
import { Slots } from '../../src/control/joining/slots.ts';

test('a stream that finds its m-line while the statistics are on their way is not counted twice', async () => {
  const told = [];
  const start = (mid) =>
    slots.onEvent({ type: 'route.started', mid, kind: 'video', source: { leg: mid, mid: '0' } });
  const readStats = async () => {
    start('2');
    return { routes: [{ mid: '1' }], unrouted: [{ kind: 'video', reason: 'no-free-section' }] };
  };
  const slots = new Slots(readStats, () => false, { id: 'guest', send: (message) => told.push(message) });
  start('1');
  slots.onEvent({ type: 'route.failed', reason: 'no-free-section' });
  await expect.poll(() => told.at(-1)).toEqual({ type: 'slots', audio: 0, video: 2 });
});
