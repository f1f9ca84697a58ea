import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import WebSocket from 'ws';
import { keysOf } from '../../src/storage/redis/scripts.ts';
import { speak, startCluster } from '../support/cluster.ts';
import { joinGuest, webRtcOffer } from '../support/guest.ts';
import { rtp } from '../support/packets.ts';
import { restartable, scratchFolder, startRedis } from '../support/restarts.ts';
import { startServer, until } from '../support/server.ts';

const TIMEOUT = 120_000;

test(
  'a room spans two of three nodes, and outlives the loss of its secondary and then of its primary',
  async () => {
    const { nodes, named, others } = await startCluster(3, ['--legs-per-worker=2']);
    const room = await nodes[0].createRoom({ mode: 'sfu', lastN: 4 });
    const primary = named((await nodes[1].get(`/v1/rooms/${room}`)).node);
    const legs = `/v1/rooms/${room}/legs`;
    const [alice, anne, bob, bill] = [
      await nodes[0].join(room, { id: 'alice' }),
      await nodes[1].join(room, { id: 'anne' }),
      await nodes[2].join(room, { id: 'bob' }),
      await nodes[0].join(room, { id: 'bill' }),
    ];
    const secondary = named(bob.leg.node);
    const [third] = others(primary, secondary);
    const events = await third.events(`?room=${room}`);
    expect((await third.get(legs)).items.map(({ id, node }) => [id, node])).toEqual([
      ['alice', primary.id],
      ['anne', primary.id],
      ['bill', secondary.id],
      ['bob', secondary.id],
    ]);
    await speak(alice, anne, bob, bill);
    await speak(bob, alice, anne, bill);
    await events.next('stream.started', { leg: 'bob' });
    expect((await third.stats(room, 'bill')).routes.map(({ source }) => source.leg)).toEqual([
      'alice',
      'bob',
    ]);
    const capture = await fetch(`${third.url}${legs}/bob/capture?seconds=1`);
    expect(Buffer.from(await capture.arrayBuffer()).length).toBeGreaterThanOrEqual(24);

    /** How many packets cross the link for 20 that Alice sends. */
    const crossings = async () => {
      const count = () => primary.metric('weir_cascade_packets_total', { direction: 'out' });
      const received = async () => (await primary.stats(room, 'alice')).streams[0].packets;
      await until('earlier packets', async () => (await received()) === alice.sequence);
      const before = await count();
      for (let sent = 0; sent < 20; sent++) {
        alice.send(rtp({ ssrc: alice.rtp.port, sequence: alice.sequence++, payload: Buffer.from('x') }));
      }
      await until('those packets', async () => (await received()) === alice.sequence);
      return (await count()) - before;
    };
    const receivers = (count) =>
      until(
        `${count} receivers`,
        async () => (await third.stats(room, 'alice')).streams[0].receivers === count,
      );
    expect(await crossings()).toBe(20);
    await third.patch(`${legs}/bob`, { subscribe: [] });
    const [{ ssrc }] = (await third.stats(room, 'bill')).routes;
    await third.post(`${legs}/bill/routes/${ssrc}/pause`);
    await receivers(1);
    expect(await crossings()).toBe(0);
    await third.post(`${legs}/bill/routes/${ssrc}/resume`);
    await speak(alice, bill);

    await secondary.kill();
    for (const leg of ['bob', 'bill']) await events.next('leg.left', { leg, reason: 'relay-lost' });
    await speak(alice, anne);
    const bobAgain = await third.join(room, { id: 'bob' });
    expect(bobAgain.leg.node).toBe(third.id);
    await speak(bobAgain, alice);

    await primary.kill();
    const killedAt = Date.now();
    expect((await third.request('GET', legs)).status).toBe(503);
    const moved = await events.next('room.moved', { from: primary.id, node: third.id });
    expect(Date.parse(moved.time) - killedAt).toBeLessThan(10_000);
    expect(moved.legs).toEqual(['alice', 'anne', 'bob']);
    expect(await third.get(`/v1/rooms/${room}`)).toMatchObject({ mode: 'sfu', lastN: 4, legCount: 0 });
    await speak(await third.join(room, { id: 'alice' }), await third.join(room, { id: 'bob' }));
    // Leases are renewed at their own times, so the secondary's can outlast the primary's.
    await expect
      .poll(async () => (await third.get('/v1/nodes')).items)
      .toMatchObject([{ id: third.id, rooms: 1, legs: 2 }]);
    expect(await third.metric('weir_cascade_links')).toBe(0);
  },
  TIMEOUT,
);

test(
  'any node serves any room, and an outage of Redis moves none',
  async () => {
    const { redis, nodes, named, others } = await startCluster(3, ['--legs-per-worker=1']);
    const [first] = nodes;
    const events = await first.events();
    const rooms = [];
    for (const id of 'abcdef') rooms.push(await first.post('/v1/rooms', { id, mode: 'sfu' }));
    expect(new Set(rooms.map(({ node }) => node)).size).toBeGreaterThan(1);
    const page = await nodes[1].get('/v1/rooms?limit=4');
    const rest = await nodes[2].get(`/v1/rooms?after=${page.next}`);
    expect([...page.items, ...rest.items]).toEqual(rooms);
    const racing = nodes.map((node) => node.request('POST', '/v1/rooms', { id: 'same', mode: 'sfu' }));
    expect((await Promise.all(racing)).map(({ status }) => status).sort()).toEqual([201, 409, 409]);
    await nodes[1].delete('/v1/rooms/same');
    expect((await nodes[2].request('GET', '/v1/rooms/same')).status).toBe(404);

    const [near, far] = others(named(rooms[0].node));
    const { token } = await near.post('/v1/rooms/a/tokens', { allow: ['publish', 'watch'] });
    const guest = await joinGuest(far.url, 'a', { token });
    const headers = { 'content-type': 'application/sdp', authorization: `Bearer ${token}` };
    const whip = await near.request('POST', '/whip/a', webRtcOffer('sendonly'), headers);
    await guest.next('participant', ({ participant }) => participant.id.startsWith('whip-'));
    expect((await far.request('DELETE', whip.headers.get('location'), undefined, headers)).status).toBe(200);
    await events.next('relay.closed', { room: 'a', reason: 'empty' });
    const guests = await Promise.all(nodes.map(({ url }) => joinGuest(url, 'on-demand')));
    expect((await first.legIds('on-demand')).sort()).toEqual(guests.map(({ id }) => id).sort());
    const [refusal] = await once(new WebSocket(`${first.url.replace('http', 'ws')}/cluster/1`), 'error');
    expect(refusal.message).toContain('403');

    const [asked] = others(named(rooms[1].node));
    const [alice, bob] = [await asked.join('b'), await asked.join('b')];
    expect(alice.leg.node).not.toBe(bob.leg.node);
    await redis.stop();
    await until(
      'changes to be refused',
      async () => (await asked.request('PATCH', '/v1/rooms/b', {})).status === 503,
    );
    expect((await asked.request('POST', '/v1/rooms', { mode: 'sfu' })).status).toBe(503);
    await speak(alice, bob);
    expect((await asked.get('/v1/rooms/b')).legCount).toBe(2);
    // One node is slow to return, and so has no lease when the others have theirs.
    const [slow] = others(first, named(alice.leg.node), named(bob.leg.node)).concat(others(first));
    slow.process.child.kill('SIGSTOP');
    await redis.start();
    await until(
      'the others to return',
      async () => (await redis.client.hlen('weir:nodes').catch(() => 0)) === 2,
    );
    slow.process.child.kill('SIGCONT');
    await until('every room to be listed', async () => Object.keys(await redis.owners()).length === 7);
    // Longer than the time for which nobody is missed.
    await sleep(6000);
    expect(await redis.client.hmget('weir:rooms', ...'abcdef')).toEqual(rooms.map(({ node }) => node));
    expect(events.all.filter(({ type }) => ['node.lost', 'room.moved'].includes(type))).toEqual([]);

    const draining = named(rooms[2].node);
    const [staying] = others(draining);
    const watcher = await staying.events();
    await draining.post('/v1/drain');
    for (let made = 0; made < 4; made++) {
      expect((await staying.post('/v1/rooms', { mode: 'sfu' })).node).not.toBe(draining.id);
    }
    await watcher.next('room.moved', { room: 'c', from: draining.id });
  },
  TIMEOUT,
);

test(
  'a node that stood still cannot write on waking, gives up its room, and serves again',
  async () => {
    const { redis, nodes, named, others, meet } = await startCluster(2);
    const room = await nodes[0].createRoom({ rtcpHold: 1 });
    const path = `/v1/rooms/${room}`;
    const frozen = named((await nodes[0].get(path)).node);
    const [successor] = others(frozen);
    const guest = await joinGuest(frozen.url, room);
    const events = await successor.events();

    frozen.process.child.kill('SIGSTOP');
    // These wait in the kernel, and are the first that it sees on waking.
    const late = [
      frozen.request('PATCH', path, { rtcpHold: 2 }),
      frozen.request('POST', `${path}/legs`, { id: 'late', codecs: ['pcmu'] }),
    ];
    expect((await successor.request('GET', path)).status).toBe(503);
    await events.next('room.moved', { room, node: successor.id });
    await successor.join(room, { id: guest.id });
    frozen.process.child.kill('SIGCONT');
    expect((await Promise.all(late)).map(({ status }) => status)).toEqual([503, 503]);
    expect(await guest.next('closed')).toMatchObject({ code: 'moved' });

    await meet();
    // It can reach the others before it has its lease back, and until then looks no room up.
    await until('it to have its lease', async () => (await frozen.request('GET', path)).status !== 503);
    expect(await frozen.get(path)).toMatchObject({ node: successor.id, rtcpHold: 1 });
    expect(await frozen.legIds(room)).toEqual([guest.id]);
    expect(await frozen.metric('weir_cluster_room_moves_total', { direction: 'out' })).toBe(1);
    const stored = await redis.client.hkeys(keysOf(frozen.id).records);
    expect(stored.filter((key) => /^(room|leg)-/.test(key))).toEqual([]);
    expect(events.all.filter(({ type }) => type === 'leg.left')).toHaveLength(1);
    await successor.post('/v1/drain');
    await until(
      'it to take the room back',
      async () => (await frozen.request('GET', path)).body.node === frozen.id,
    );
  },
  TIMEOUT,
);

test('captures on another node are freed, although their relay closes first', async () => {
  const { nodes } = await startCluster(2, ['--legs-per-worker=1']);
  const [weir] = nodes;
  const events = await weir.events();
  const room = await weir.createRoom();
  const near = await weir.join(room);
  // One more than a worker may have at a time.
  for (let round = 0; round < 5; round++) {
    const { leg } = await weir.join(room);
    expect(leg.node).not.toBe(near.leg.node);
    const path = `/v1/rooms/${room}/legs/${leg.id}`;
    const capture = await fetch(`${weir.url}${path}/capture`);
    expect(capture.status).toBe(200);
    await weir.delete(path);
    await Promise.all([capture.arrayBuffer(), events.next('relay.closed')]);
  }
});

test(
  'a request that is passed on gets no more than its own token allows',
  async () => {
    const redis = await startRedis();
    const env = { XDG_STATE_HOME: scratchFolder() };
    const start = () => startServer({ token: 'a-long-control-token', env, args: [`--state=${redis.url}`] });
    const owner = await start();
    const room = await owner.createRoom({ mode: 'sfu' });
    const other = await start();
    const { token } = await other.post(`/v1/rooms/${room}/tokens`, { allow: ['watch'] });
    const statusOf = async (method, path, authorization) =>
      (await other.request(method, path, undefined, { authorization })).status;
    expect(await statusOf('GET', `/v1/rooms/${room}`, `Bearer ${token}`)).toBe(401);
    expect(await statusOf('GET', `/whip/${room}`, `Bearer ${token}`)).toBe(403);
    expect(await statusOf('GET', `/whep/${room}`, '')).toBe(401);
    expect(await statusOf('GET', `/whep/${room}`, `Bearer ${token}`)).toBe(204);
  },
  TIMEOUT,
);

test("a reader is told when it may have missed another node's events", async () => {
  const { redis, nodes } = await startCluster(1);
  const events = await nodes[0].events('?room=watched');
  const proxy = createServer();
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void proxy.close());
  const sockets = [];
  let port: number | undefined;
  proxy.on('connection', (socket) => {
    if (!port) return socket.destroy();
    sockets.push(socket);
    pipeline(socket, connect(port, '127.0.0.1'), socket, () => {});
  });
  const far = await restartable({
    state: redis.url,
    args: ['--state-secret=shared-by-the-nodes', `--advertise=http://127.0.0.1:${proxy.address().port}`],
  });
  const node = `127.0.0.1:${far.ports.first}`;
  const mend = async () => {
    await events.next('node.unreachable', { node });
    port = Number(new URL(far.url).port);
    await events.next('node.reachable', { node });
  };
  await mend();
  port = undefined;
  for (const socket of sockets) socket.destroy();
  await mend();
});

test('rooms with long lists of bans are listed in short pages, and none is skipped', async () => {
  const { nodes } = await startCluster(2);
  const banned = Array.from({ length: 1000 }, (_, index) => `${index}`.padEnd(255));
  const ids = Array.from({ length: 14 }, (_, index) => `room-${10 + index}`);
  for (const [index, id] of ids.entries())
    await nodes[0].createRoom({ id, banned: index % 4 === 3 ? [] : banned });
  const pages = [await nodes[1].get('/v1/rooms')];
  while (pages.at(-1).next) pages.push(await nodes[1].get(`/v1/rooms?after=${pages.at(-1).next}`));
  expect(pages.length).toBeGreaterThan(1);
  expect(pages.flatMap(({ items }) => items.map(({ id }) => id))).toEqual(ids);
}, 60_000);

test('the log names what keeps nodes apart', async () => {
  const { redis, nodes } = await startCluster(1);
  const { output } = nodes[0].process;
  await restartable({ state: redis.url, args: ['--state-secret=not-what-the-other-has'] });
  await until('the secret to be blamed', () => output.stderr.includes('same --state-secret'));
  await redis.client.set('weir:nodes', 'not a hash');
  await until("Redis's error", () => output.stderr.includes('WRONGTYPE'));
});
