import { expect, test } from 'vitest';
import { connect, ngCall, ngClient, type Phone, phone, portOf, startNgServer } from '../../support/ng.ts';
import { restartable, scratchFolder, startRedis } from '../../support/restarts.ts';
import { reservePorts, until } from '../../support/server.ts';

const talk = (a: Phone, b: Phone) => Promise.all([a.reach(b), b.reach(a)]);
const callsOf = async (ng) => (await ng.command('list')).calls;

async function node({ state = '', args = [] } = {}) {
  const { first } = await reservePorts(1);
  const weir = await restartable({ state, args: [`--ng=${first}`, ...args] });
  return Object.assign(weir, { ng: await ngClient(first) });
}

async function twoNodes(...args: string[]) {
  const redis = await startRedis();
  const options = { state: redis.url, args: ['--state-secret=shared-by-the-nodes', ...args] };
  const [first, second] = await Promise.all([node(options), node(options)]);
  await until('the nodes to meet', async () => {
    const lists = await Promise.all([first, second].map((each) => each.get('/v1/nodes')));
    return lists.every(({ items }) => items.filter(({ reachable }) => reachable).length === 2);
  });
  return [first, second];
}

const isOn = ({ ports }, sdp: string) => portOf(sdp) >= ports.first && portOf(sdp) <= ports.last;

test('calls survive a kill, whether they are up, ringing, blocked or being deleted', async () => {
  const weir = await node();
  const [up, ending] = [await connect(weir.ng), await connect(weir.ng)];
  const [alice, bob, ringing] = [await phone(), await phone(), ngCall(weir.ng)];
  const offer = bob.take(await ringing.offer(alice.sdp('RTP/AVP 8 0'), { 'via-branch': '1' }));
  await talk(up.alice, up.bob);
  await up.call.send('block media', { 'from-tag': 'a' });
  await ending.call.delete({ 'delete delay': 1 });
  await weir.restart();

  await up.bob.reach(up.alice);
  expect((await weir.get(`/v1/rooms/${up.call.room}/legs/party-1`)).mute).toBe(true);
  await up.call.send('unblock media', { 'from-tag': 'a' });
  await talk(up.alice, up.bob);
  // The reply to the offer may have been lost with the server, and its repetition gets the same SDP.
  expect((await ringing.offer(alice.sdp('RTP/AVP 8 0'), { 'via-branch': '1' })).sdp).toBe(offer);
  alice.take(await ringing.answer(bob.sdp()));
  await talk(alice, bob);
  await until('the delayed delete', async () => (await callsOf(weir.ng)).length === 2);

  await up.call.delete();
  await weir.restart();
  expect(await callsOf(weir.ng)).toEqual([ringing.callId]);
});

test('a call that nobody deletes times out, unless it is on hold', async () => {
  const weir = await startNgServer({ args: ['--ng-timeout=2'] });
  const [alice, bob, held] = [await phone(), await phone(), ngCall(weir.ng)];
  await Promise.all([
    held.offer(alice.sdp('RTP/AVP 0\na=inactive')),
    held.answer(bob.sdp('RTP/AVP 0\na=inactive')),
  ]);
  await connect(weir.ng);
  await ngCall(weir.ng).offer(alice.sdp());
  await until('two rooms to close', async () => (await weir.get('/v1/rooms')).items.length === 1);
  expect(await callsOf(weir.ng)).toEqual([held.callId]);
});

test('a call is recorded from its offer or from a command, until a command or its end', async () => {
  const weir = await startNgServer({ args: [`--recordings=${scratchFolder()}`] });
  const { alice, bob, call } = await connect(weir.ng, { flags: ['record call'] });
  const recordings = async () => (await weir.get(`/v1/recordings?room=${call.room}`)).items;
  await call.send('start recording');
  for (let round = 0; round < 10; round++) await talk(alice, bob);
  await call.send('stop recording');
  const [first, ...others] = await recordings();
  expect(others).toEqual([]);
  expect(first.files.map(({ leg }) => leg).sort()).toEqual(['party-1', 'party-2']);
  expect(first.state).not.toBe('recording');

  await call.send('start recording');
  expect((await recordings()).filter(({ state }) => state === 'recording')).toHaveLength(1);
  await call.delete();
  await until('the end', async () => (await recordings()).every(({ state }) => state === first.state));
});

test('a call whose legs are on two workers is relayed, held and resumed', async () => {
  const weir = await startNgServer({ args: ['--workers=2', '--legs-per-worker=1'] });
  const { alice, bob, call } = await connect(weir.ng);
  const { items } = await weir.get(`/v1/rooms/${call.room}/legs`);
  expect(new Set(items.map(({ worker }) => worker)).size).toBe(2);
  await talk(alice, bob);
  for (const media of ['RTP/AVP 0\na=inactive', 'RTP/AVP 0']) {
    await call.offer(alice.sdp(media), { 'to-tag': 'b' });
    await call.answer(bob.sdp(media));
  }
  await talk(alice, bob);
});

test('a draining server keeps its calls, and sends new ones elsewhere', async () => {
  const weir = await startNgServer({ args: ['--drain-timeout=60'] });
  const { alice, bob, call } = await connect(weir.ng);
  await weir.post('/v1/drain');
  expect((await ngCall(weir.ng).offer(alice.sdp(), { supports: ['load limit'] })).result).toBe('load limit');
  await call.offer(alice.sdp(), { 'to-tag': 'b' });
  await call.answer(bob.sdp());
  await talk(alice, bob);
  await weir.ng.command('delete', { 'call-id': call.callId });
  expect((await weir.exited).code).toBe(0);
});

test("any node takes a call's commands, and a re-INVITE brings back a dead node's call", {
  timeout: 90_000,
}, async () => {
  const [first, second] = await twoNodes();
  const [alice, bob] = [await phone(), await phone()];
  const [viaFirst, viaSecond] = [ngCall(first.ng, 'shared'), ngCall(second.ng, 'shared')];
  bob.take(await viaFirst.offer(alice.sdp()));
  expect(isOn(first, alice.take(await viaSecond.answer(bob.sdp())))).toBe(true);
  await talk(alice, bob);
  expect(Object.keys((await viaSecond.send('query')).tags)).toEqual(['a', 'b']);

  const events = await second.events();
  await first.process.stop('SIGKILL');
  await events.next('room.moved');
  bob.take(await viaSecond.offer(alice.sdp(), { 'to-tag': 'b' }));
  expect(isOn(second, alice.take(await viaSecond.answer(bob.sdp())))).toBe(true);
  await talk(alice, bob);
  events.socket.close();
});

test('a blocked call stays blocked on a draining node, and a new call opens on another', async () => {
  const [old, fresh] = await twoNodes('--drain-timeout=100');
  const { alice, bob, call } = await connect(old.ng);
  const viaFresh = ngCall(fresh.ng, call.callId);
  await talk(alice, bob);
  await call.send('block media', { 'from-tag': 'a' });
  await old.post('/v1/drain');

  const [carol, dave, late] = [await phone(), await phone(), ngCall(old.ng)];
  expect(isOn(fresh, dave.take(await late.offer(carol.sdp())))).toBe(true);
  carol.take(await late.answer(dave.sdp()));
  await talk(carol, dave);

  expect(isOn(old, bob.take(await viaFresh.offer(alice.sdp(), { 'to-tag': 'b' })))).toBe(true);
  alice.take(await viaFresh.answer(bob.sdp()));
  const heard = bob.heardFrom(alice).length;
  for (let turn = 0; turn < 5; turn++) {
    alice.send();
    await bob.reach(alice);
  }
  expect(bob.heardFrom(alice)).toHaveLength(heard);
  await viaFresh.send('unblock media', { 'from-tag': 'a' });
  await talk(alice, bob);

  await viaFresh.delete();
  expect((await old.process.exited).code).toBe(0);
  await talk(carol, dave);
  expect(await callsOf(fresh.ng)).toEqual([late.callId]);
  await ngCall(fresh.ng, late.callId).delete();
});
