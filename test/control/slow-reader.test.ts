import { once } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import websocket from '@fastify/websocket';
import Fastify from 'fastify';
import { expect, onTestFinished, test } from 'vitest';
import { Events } from '../../src/control/events.ts';
import { eventRoutes } from '../../src/control/http/event-routes.ts';
import { apiClient, until } from '../support/server.ts';

test('a reader that stops reading is cut off, and the others miss nothing', async () => {
  const events = new Events();
  let dropped = 0;
  const app = Fastify();
  onTestFinished(() => app.close());
  await app.register(websocket);
  await app.register(eventRoutes, { events, onReaderDropped: () => dropped++ });
  const client = apiClient(await app.listen({ host: '127.0.0.1', port: 0 }));
  const [slow, prompt] = [await client.events(), await client.events()];
  slow.socket.pause();

  const detail = 'x'.repeat(100_000);
  let sent = 0;
  while (dropped === 0 && sent < 1000) {
    events.publish({ type: 'worker.crashed', worker: sent++, rooms: [], detail });
    while (prompt.all.length < sent && dropped === 0) await nextTurn();
  }
  expect(dropped).toBe(1);
  await until('the prompt reader to have everything', () => prompt.all.length === sent);
  slow.socket.resume();
  await once(slow.socket, 'close');
  expect(slow.all.length).toBeLessThan(sent);
});
