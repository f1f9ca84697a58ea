import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { Webhook } from 'standardwebhooks';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { WebhookQueue } from '../../src/control/webhooks/queue.ts';
import { startCluster } from '../support/cluster.ts';
import { scratchFolder } from '../support/restarts.ts';
import { startServer, until } from '../support/server.ts';

const SECRET = `whsec_${Buffer.alloc(32, 7).toString('base64')}`;

/** A receiver that checks each request with the Standard Webhooks library. `reply` answers it. */
async function startReceiver(reply = (response, _request) => response.end()) {
  const requests = [];
  const server = createServer(async (request, response) => {
    const body = await text(request);
    new Webhook(SECRET).verify(body, request.headers);
    requests.push({ event: JSON.parse(body), id: request.headers['webhook-id'], url: request.url });
    reply(response, requests.at(-1));
  });
  onTestFinished(() => server.close().closeAllConnections());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const args = [`--webhook=http://127.0.0.1:${server.address().port}/hook`, `--webhook-secret=${SECRET}`];
  return {
    args,
    requests,
    typesIn: (room) => requests.flatMap(({ event }) => (event.room === room ? event.type : [])),
  };
}

test('events arrive signed and in order, up to those of the shutdown', async () => {
  const { args, requests, typesIn } = await startReceiver();
  const weir = await startServer({ args });
  const { all } = await weir.events();
  const room = await weir.createRoom({ id: 'a' });
  await weir.join(room, { id: 'leg', sub: 'zoë' });
  await weir.patch('/v1/rooms/a/legs/leg', { mute: true });
  await until(
    'three deliveries',
    async () => (await weir.metric('weir_webhook_events_total', { outcome: 'delivered' })) === 3,
  );
  await weir.stop();
  expect(typesIn(room)).toEqual(['room.created', 'leg.joined', 'leg.updated', 'leg.left', 'room.closed']);
  expect(requests.map(({ event }) => event)).toEqual(all);
  expect(requests[1].event.sub).toBe('zoë');
  expect(new Set(requests.map(({ id }) => id)).size).toBe(5);
});

test('a redirect is retried and not followed, and a receiver that hangs holds up only its own room', async () => {
  let redirected = false;
  const { args, requests, typesIn } = await startReceiver((response, { event }) => {
    if (event.room === 'hung') return;
    response.writeHead(redirected ? 204 : 307, { location: '/elsewhere' }).end();
    redirected = true;
  });
  const weir = await startServer({ args });
  for (const id of ['hung', 'other']) {
    await weir.createRoom({ id });
    await weir.delete(`/v1/rooms/${id}`);
  }
  await until('the other room to close', () => typesIn('other').includes('room.closed'));
  expect(typesIn('other')).toEqual(['room.created', 'room.created', 'room.closed']);
  expect(new Set(typesIn('hung'))).toEqual(new Set(['room.created']));
  const [first, second] = requests.filter(({ event }) => event.room === 'other');
  expect(second).toEqual(first);
  expect(requests.filter(({ url }) => url !== '/hook')).toEqual([]);
  expect((await weir.stop()).stderr).toMatch(/"events":2,.*undelivered/);
});

test('a cluster sends each event once, with those of recordings and of a drain', async () => {
  const { args, typesIn } = await startReceiver();
  const { nodes, named, others } = await startCluster(2, [
    ...args,
    `--recordings=${scratchFolder()}`,
    '--drain-timeout=60',
  ]);
  // A reader makes each node receive the other's events.
  const readers = await Promise.all(nodes.map((node) => node.events()));
  const owner = named((await nodes[0].post('/v1/rooms', { id: 'a', mode: 'sfu' })).node);
  const [other] = others(owner);
  const { id } = await other.post('/v1/recordings', { room: 'a' });
  await other.post(`/v1/recordings/${id}/stop`);
  await other.join('a');
  await owner.post('/v1/drain');
  for (const reader of readers) await reader.next('leg.moving');
  await other.delete('/v1/rooms/a');
  await Promise.all(nodes.map((node) => node.process.stop()));
  expect(typesIn('a')).toEqual([
    ...['room.created', 'recording.started', 'recording.stopped'],
    ...['leg.joined', 'leg.moving', 'leg.left', 'room.closed'],
  ]);
});

describe('the queue, on fake time', () => {
  function start(send) {
    vi.useFakeTimers({ now: 0 });
    onTestFinished(() => vi.useRealTimers());
    const attempts = [];
    const sender = {
      send: async ({ body }) => {
        attempts.push({ ...JSON.parse(body), at: Date.now() });
        return send(attempts.at(-1));
      },
      close() {},
    };
    return { attempts, queue: new WebhookQueue(sender, { warn() {} }) };
  }

  test('takes room, leg and recording events, and no others', async () => {
    const { queue, attempts } = start(() => undefined);
    const wanted = ['room.moved', 'leg.moving', 'recording.stopped'];
    for (const type of ['stream.started', ...wanted, 'relay.opened']) queue.add({ type, room: 'a' });
    await vi.runAllTimersAsync();
    expect(attempts.map(({ type }) => type)).toEqual(wanted);
  });

  test('backs off to a minute, and after 15 minutes gives an event up for the next', async () => {
    const { queue, attempts } = start(({ type }) => (type === 'room.created' ? { cause: '500' } : undefined));
    for (const type of ['room.created', 'room.closed']) queue.add({ type, room: 'a' });
    await vi.runAllTimersAsync();
    const waits = attempts.slice(1, -1).map(({ at }, index) => at - attempts[index].at);
    for (const [index, wait] of waits.entries()) {
      const longest = Math.min(60_000, 1000 * 2 ** index);
      expect(wait).toBeGreaterThanOrEqual(0.75 * longest);
      expect(wait).toBeLessThanOrEqual(longest);
    }
    expect(Math.floor(attempts.at(-1).at / 60_000)).toBe(15);
    expect(queue).toMatchObject({ outcomes: { delivered: 1, expired: 1 }, waiting: 0 });
  });

  test('waits as long as Retry-After asks', async () => {
    const { queue, attempts } = start(({ at }) =>
      at === 0 ? { cause: '429', retryAfter: 30_000 } : undefined,
    );
    queue.add({ type: 'room.created', room: 'a' });
    await vi.runAllTimersAsync();
    expect(attempts.map(({ at }) => at)).toEqual([0, 30_000]);
  });

  test('goes on trying for 3 s when the server stops, and then no more', async () => {
    const { queue, attempts } = start(({ room, at }) =>
      room === 'refused' || at < 2000 ? { cause: '503' } : undefined,
    );
    for (const room of ['late', 'late', 'refused']) queue.add({ type: 'leg.moved', room });
    const closed = queue.close().then(() => Date.now());
    await vi.runAllTimersAsync();
    expect([await closed, queue.outcomes.delivered, queue.waiting]).toEqual([3000, 2, 1]);
    expect(attempts.at(-1).at).toBeLessThanOrEqual(3000);
  });

  test('bounds one room, all rooms, and the requests in progress', () => {
    const { queue, attempts } = start(() => new Promise(() => {}));
    for (let i = 0; i < 5010; i++) queue.add({ type: 'leg.updated', room: 'busy' });
    expect(queue).toMatchObject({ waiting: 5000, outcomes: { overflowed: 10 } });
    const sdp = 'x'.repeat(2 ** 18);
    for (let i = 0; i < 100; i++) queue.add({ type: 'leg.moving', room: `${i}`, sdp });
    expect(queue).toMatchObject({ waiting: 5063, outcomes: { overflowed: 47 } });
    expect(attempts).toHaveLength(16);
  });
});
