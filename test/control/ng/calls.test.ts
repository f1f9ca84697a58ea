import { afterAll, beforeAll, expect, test } from 'vitest';
import {
  connect,
  linesOf,
  type NgServer,
  ngCall,
  type Phone,
  phone,
  portOf,
  startNgServer,
} from '../../support/ng.ts';
import { until } from '../../support/server.ts';

let weir: NgServer;
beforeAll(async () => {
  weir = await startNgServer({ ports: 300 });
});
afterAll(() => weir.stop());

const legsOf = async ({ room }) => (await weir.get(`/v1/rooms/${room}/legs`)).items;
const exists = async ({ room }) => (await weir.request('GET', `/v1/rooms/${room}`)).status === 200;
const talk = (a: Phone, b: Phone) => Promise.all([a.reach(b), b.reach(a)]);

/** Checks that `from` does not reach `to`. Media that `witness` carries meanwhile shows that it had the time. */
async function expectCut(from: Phone, to: Phone, witness: () => Promise<unknown>) {
  await witness();
  await witness();
  const before = to.heardFrom(from).length;
  for (let round = 0; round < 3; round++) {
    from.send();
    await witness();
  }
  expect(to.heardFrom(from)).toHaveLength(before);
}

test('a call is a translator room, from its offer to its delete', async () => {
  const events = await weir.events();
  const { alice, bob, call } = await connect(weir.ng, { label: 'Alice' });
  await talk(alice, bob);
  await events.next('room.created', { room: call.room, mode: 'translator' });
  expect((await legsOf(call)).map(({ name }) => name)).toEqual(['Alice', 'b']);

  const { tags, totals, created } = await call.send('query');
  expect(Math.abs(created - Date.now() / 1000)).toBeLessThan(60);
  expect(tags.a).toMatchObject({ tag: 'a', label: 'Alice', 'in dialogue with': 'b' });
  const [stream] = tags.b.medias[0].streams;
  expect(stream.endpoint).toEqual({ family: 'IPv4', address: '127.0.0.1', port: bob.socket.port });
  expect(stream.stats.bytes).toBe(172 * stream.stats.packets);
  expect(totals.RTP.packets).toBe(stream.stats.packets + tags.a.medias[0].streams[0].stats.packets);

  expect((await call.delete({ 'from-tag': 'b' })).totals.RTP.packets).toBeGreaterThanOrEqual(2);
  await events.next('room.closed', { room: call.room, reason: 'deleted' });
  expect((await call.delete()).warning).toContain('Unknown call-id');
  await expect(call.delete({ flags: ['fatal'] })).rejects.toThrow('Unknown call-id');
  events.socket.close();
});

test('any Call-ID names its own room', async () => {
  const { sdp } = await phone();
  const calls = ['a/b?ü', 'a/b?ö', 'x'.repeat(200)].map((id) => ngCall(weir.ng, id));
  const ports = await Promise.all(calls.map(async (call) => portOf((await call.offer(sdp())).sdp)));
  expect(new Set(ports).size).toBe(3);
  expect((await weir.ng.command('list')).calls).toEqual(
    expect.arrayContaining(calls.map(({ callId }) => callId)),
  );
  for (const call of calls) expect(await call.delete()).not.toHaveProperty('warning');
});

test('a repeated offer and a repeated answer change nothing', async () => {
  const [alice, bob, call] = [await phone(), await phone(), ngCall(weir.ng)];
  const keys = { 'transport protocol': 'RTP/SAVP' };
  const [first, second] = await Promise.all([call.offer(alice.sdp(), keys), call.offer(alice.sdp(), keys)]);
  expect(second).toEqual(first);
  const [crypto] = first.sdp.match(/a=crypto:\d+ AES_CM_128_HMAC_SHA1_80 inline:/);
  const answer = bob.sdp(`RTP/SAVP 0\n${crypto}${'A'.repeat(40)}`);
  expect(await call.answer(answer)).toEqual(await call.answer(answer));
});

test('early media reaches the caller before any answer', async () => {
  const [alice, bob, call] = [await phone(), await phone(), ngCall(weir.ng)];
  bob.take(await call.offer(alice.sdp()));
  await bob.reach(alice);
  alice.take(await call.answer(bob.sdp()));
  await talk(alice, bob);
});

test('either side holds and resumes on the same ports', async () => {
  const { alice, bob, call } = await connect(weir.ng);
  await talk(alice, bob);
  const ports = (await legsOf(call)).map(({ local }) => local.port);
  for (const [holder, held, from, to] of [
    [alice, bob, 'a', 'b'],
    [bob, alice, 'b', 'a'],
  ] as const) {
    const tags = { 'from-tag': from, 'to-tag': to };
    const offered = await call.offer(holder.sdp('RTP/AVP 0\na=sendonly'), tags);
    expect(linesOf(offered.sdp)).toContain('a=sendonly');
    const answered = await call.answer(held.sdp('RTP/AVP 0\na=recvonly'), tags);
    expect(linesOf(answered.sdp)).toContain('a=recvonly');
    await expectCut(held, holder, () => holder.reach(held));
    await call.offer(holder.sdp(), tags);
    await call.answer(held.sdp(), tags);
    await talk(alice, bob);
  }
  expect((await legsOf(call)).map(({ local }) => local.port)).toEqual(ports);
});

test('a re-offer moves the media only once it is answered', async () => {
  const { alice, bob, call } = await connect(weir.ng);
  await talk(alice, bob);
  const carol = await phone('127.0.0.3');
  const tags = { 'from-tag': 'b', 'to-tag': 'a' };
  await call.offer(carol.sdp('RTP/AVP 8 0'), tags);
  await talk(alice, bob);
  carol.take(await call.answer(alice.sdp(), tags));
  await talk(alice, carol);
  await expectCut(alice, bob, () => alice.reach(carol));
});

test('an INVITE without SDP has its offer in the response', async () => {
  const [alice, bob, call] = [await phone(), await phone(), ngCall(weir.ng)];
  const tags = { 'from-tag': 'b', 'to-tag': 'a' };
  alice.take(await call.offer(bob.sdp(), tags));
  bob.take(await call.answer(alice.sdp(), tags));
  await talk(alice, bob);
  await call.delete();
  expect(await exists(call)).toBe(false);
});

test.each([
  ['one leg', {}, {}],
  ['a leg each', { 'via-branch': 'z9hG4bK.0' }, { 'via-branch': 'z9hG4bK.1' }],
])('the phones of a fork have %s, and the last answer wins', async (_, first, second) => {
  const [alice, bob, carol, call] = [
    await phone(),
    await phone('127.0.0.2'),
    await phone('127.0.0.3'),
    ngCall(weir.ng),
  ];
  bob.take(await call.offer(alice.sdp(), first));
  carol.take(await call.offer(alice.sdp(), second));
  const port = portOf(alice.take(await call.answer(bob.sdp(), first)));
  await talk(alice, bob);

  const carols = { ...second, 'to-tag': 'c' };
  expect(portOf((await call.answer(carol.sdp(), carols)).sdp)).toBe(port);
  await talk(alice, carol);
  await expectCut(bob, alice, () => carol.reach(alice));
  await expectCut(alice, bob, () => alice.reach(carol));

  // Carol turns out to be busy, and Bob's early media is heard again.
  await call.delete(carols);
  await talk(alice, bob);
  expect(await legsOf(call)).toHaveLength(2);
  expect((await call.delete({ 'to-tag': 'stranger' })).warning).toContain('no party');
  await call.delete({ 'to-tag': 'b' });
  expect(await exists(call)).toBe(false);
});

test('deleting a branch that never answered, or that lost, leaves the call', async () => {
  const [alice, bob, carol, call] = [await phone(), await phone(), await phone(), ngCall(weir.ng)];
  await call.offer(alice.sdp(), { 'via-branch': '0' });
  await call.offer(alice.sdp(), { 'via-branch': '1' });
  bob.take(await call.offer(alice.sdp(), { 'via-branch': '2' }));
  await call.delete({ 'via-branch': '0', 'to-tag': 'busy' });
  await call.answer(carol.sdp(), { 'via-branch': '1', 'to-tag': 'c' });
  alice.take(await call.answer(bob.sdp(), { 'via-branch': '2' }));
  await call.delete({ 'from-tag': 'c' });
  expect((await legsOf(call)).map(({ name }) => name)).toEqual(['a', 'b']);
  await talk(alice, bob);
});

test('a delayed delete is called off by a new offer', async () => {
  const [kept, ended] = [await connect(weir.ng), await connect(weir.ng)];
  await Promise.all([
    kept.call.delete({ 'delete delay': 1 }),
    kept.call.offer(kept.alice.sdp(), { 'to-tag': 'b' }),
  ]);
  await ended.call.delete({ 'delete-delay': 1 });
  await until('the delete', async () => !(await exists(ended.call)));
  await talk(kept.alice, kept.bob);
});

test('media is blocked for one party or for the call', async () => {
  const { alice, bob, call } = await connect(weir.ng, { label: 'caller' });
  const other = await connect(weir.ng);
  await talk(alice, bob);
  await call.send('block media', { label: 'caller' });
  await expectCut(alice, bob, () => bob.reach(alice));
  await call.send('block media');
  await expectCut(bob, alice, () => other.alice.reach(other.bob));
  await call.send('unblock media');
  await call.offer(alice.sdp(), { 'to-tag': 'b' });
  await call.answer(bob.sdp());
  await expectCut(alice, bob, () => bob.reach(alice));
  await call.send('unblock media', { 'from-tag': 'a' });
  await talk(alice, bob);
});

test('a server without a folder for recordings says so', async () => {
  const { alice, call } = await connect(weir.ng);
  await expect(call.send('start recording')).rejects.toThrow('--recordings');
  expect((await call.offer(alice.sdp(), { 'record-call': 'on' })).warning).toContain('not being recorded');
});

test('play DTMF sends a digit as if the named party had pressed it', async () => {
  const [alice, bob, call] = [await phone(), await phone(), ngCall(weir.ng)];
  const media = 'RTP/AVP 0 96\na=rtpmap:96 telephone-event/8000';
  bob.take(await call.offer(alice.sdp(media)));
  alice.take(await call.answer(bob.sdp(media)));
  const press = { 'from-tag': 'a', code: 11, duration: 120, volume: -20 };
  await expect(call.send('play DTMF', press)).rejects.toThrow('not being sent audio');
  await talk(alice, bob);
  await call.send('play DTMF', press);
  const reports = () => bob.heardFrom(alice).filter((packet) => (packet[1] & 0x7f) === 96);
  await until('the digit', () => reports().length === 8);
  expect(reports().at(-1).toString('hex', 12)).toBe('0b9403c0');
  await expect(call.send('play DTMF', { ...press, code: 'x' })).rejects.toThrow('"code=x" is refused');
});

test('a phone behind NAT is found, unless it is asymmetric', async () => {
  for (const [flags, isFound] of [
    [[], true],
    [['asymmetric'], false],
  ] as const) {
    const [signalled, actual, bob, call] = [await phone(), await phone(), await phone(), ngCall(weir.ng)];
    bob.take(await call.offer(signalled.sdp(), { flags }));
    actual.take(await call.answer(bob.sdp()));
    await actual.reach(bob);
    await bob.reach(isFound ? actual : signalled);
  }
});

test("a stranger who finds the caller's port while it rings does not keep the leg", async () => {
  const [signalled, alice, bob, stranger] = await Promise.all(
    ['2', '3', '1', '4'].map((host) => phone(`127.0.0.${host}`)),
  );
  const call = ngCall(weir.ng);
  bob.take(await call.offer(signalled.sdp()));
  stranger.take((await legsOf(call))[0]);
  stranger.send();
  await until('the drop', async () => (await weir.stats(call.room, 'party-1')).drops['unknown-source']);
  alice.take(await call.answer(bob.sdp()));
  await talk(alice, bob);
  expect(stranger.heardFrom(bob)).toEqual([]);
});

test('with media handover, a call follows a phone to another host', async () => {
  const { alice, bob, call } = await connect(weir.ng, { flags: ['media handover'] });
  await talk(alice, bob);
  const moved = await phone('127.0.0.5');
  moved.take({ sdp: (await legsOf(call))[0].sdp });
  await talk(moved, bob);
});

test('direction and address family choose where each party reaches Weir', async () => {
  const args = ['--interface=lan=127.0.0.2', '--interface=wan=127.0.0.3', '--interface=wan=::1'];
  const { ng } = await startNgServer({ args });
  const addressOf = ({ sdp }) => sdp.match(/^c=IN (.*)\r/m)[1];
  const [alice, bob, call] = [await phone(), await phone(), ngCall(ng)];
  const offer = await call.offer(alice.sdp(), { direction: ['lan', 'wan'] });
  const answer = await call.answer(bob.sdp());
  expect([offer, answer].map(addressOf)).toEqual(['IP4 127.0.0.3', 'IP4 127.0.0.2']);
  bob.take(offer);
  alice.take(answer);
  await talk(alice, bob);
  expect(addressOf(await call.offer(bob.sdp(), { 'from-tag': 'b', 'to-tag': 'a' }))).toBe('IP4 127.0.0.2');

  const attempt = (keys) => ngCall(ng).offer(alice.sdp(), keys);
  expect(addressOf(await attempt({ direction: ['default', 'wan'], 'address family': 'IP6' }))).toBe(
    'IP6 ::1',
  );
  await expect(attempt({ 'address-family': 'IP6' })).rejects.toThrow('Weir has no IPv6 address');
  await expect(attempt({ direction: ['lan', 'dmz'] })).rejects.toThrow('no interface "dmz"');
  const { warning } = await ngCall(weir.ng).offer(alice.sdp(), { direction: ['internal', 'external'] });
  expect(warning).toContain('so the media address is used');
});

test("SIP source address takes the place of the SDP's, and keeps other hosts out", async () => {
  const [alice, bob, stranger, call] = [
    await phone('127.0.0.2'),
    await phone(),
    await phone('127.0.0.4'),
    ngCall(weir.ng),
  ];
  const keys = { flags: ['SIP source address'], 'received from': ['IP4', '127.0.0.2'] };
  bob.take(await call.offer(alice.sdp('RTP/AVP 0', { connection: '127.0.0.77' }), keys));
  stranger.take(await call.answer(bob.sdp()));
  await expectCut(stranger, bob, () => bob.reach(alice));
});

test('the key room dials a phone into a mixer room', async () => {
  const room = await weir.createRoom({ mode: 'mixer' });
  const [alice, call] = [await phone(), ngCall(weir.ng)];
  const { sdp } = await call.offer(alice.sdp('RTP/AVP 18 0'), { room });
  expect(sdp).toMatch(/^m=audio \d+ RTP\/AVP 0\r$/m);
  expect((await call.offer(alice.sdp('RTP/AVP 0\na=sendonly'), { room })).sdp).toContain('a=recvonly');
  expect(await legsOf({ room })).toMatchObject([{ id: `ng-${call.callId}`, local: { port: portOf(sdp) } }]);
  await call.delete({ room });
  expect(await legsOf({ room })).toEqual([]);
  await expect(call.offer(alice.sdp(), { room: await weir.createRoom() })).rejects.toThrow('no mixer room');
});
