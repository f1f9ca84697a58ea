import { once } from 'node:events';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { connectGuest, joinGuest, webRtcOffer } from '../support/guest.ts';
import { startServer, type TestServer, until } from '../support/server.ts';

let weir: TestServer;
beforeAll(async () => {
  weir = await startServer();
});
afterAll(() => weir.stop());

const legsOf = async (room: string) => (await weir.get(`/v1/rooms/${room}/legs`)).items;
const cutoffs = (reason: string) => weir.metric('weir_signalling_sockets_dropped_total', { reason });
const mint = async (room: string, body: object) => (await weir.post(`/v1/rooms/${room}/tokens`, body)).token;

test('guests who arrive together share one new room, and a leg ends with its socket', async () => {
  const [a, b] = await Promise.all(['a', 'b'].map((name) => joinGuest(weir.url, 'fresh', { name })));
  expect(await weir.get('/v1/rooms/fresh')).toMatchObject({ mode: 'sfu', legCount: 2 });
  b.socket.terminate();
  expect(await a.next('left')).toMatchObject({ id: b.id });
  await weir.delete(`/v1/rooms/fresh/legs/${a.id}`);
  expect(await a.next('closed')).toMatchObject({ code: 'removed' });
});

test("a guest cannot lift the controller's mute, or shed its token's name", async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const token = await mint(room, { allow: ['publish', 'watch'], name: 'Fixed' });
  const guest = await joinGuest(weir.url, room, { token, name: 'Other' });
  await weir.patch(`/v1/rooms/${room}/legs/${guest.id}`, { mute: { audio: true } });
  guest.send('update', { name: 'Other', publications: [{ mid: '0', source: 'microphone', enabled: true }] });
  const { participant } = await guest.next('participant', (each) => each.participant.publications.length > 0);
  expect(participant).toMatchObject({ name: 'Fixed', muted: { audio: true, video: false } });
});

test.each([
  ['watch', 'recvonly', 'publishing'],
  ['publish', 'sendonly', 'watching'],
])('a %s token cannot gain the other direction by renegotiating', async (allow, direction, other) => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const guest = await joinGuest(weir.url, room, { token: await mint(room, { allow: [allow] }) }, direction);
  guest.send('offer', { sdp: webRtcOffer('sendrecv') });
  expect(await guest.next('closed')).toMatchObject({
    code: 'forbidden',
    detail: expect.stringContaining(other),
  });
  await until('the leg to go', async () => (await legsOf(room)).length === 0);
});

test('a bad message ends its own socket with the cause, and no other', async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const bystander = await joinGuest(weir.url, room);
  const plain = 'v=0\r\nc=IN IP4 127.0.0.1\r\nm=audio 5004 RTP/AVP 0\r\n';
  const cases = [
    ['{', /not JSON/],
    ['null', /type must be/],
    ['{"type":"constructor"}', /type must be/],
    ['{"type":"join"}', /already joined/],
    ['{"type":"update","subscribe":"all"}', /"subscribe" is not a known field/],
    [JSON.stringify({ type: 'update', name: 'x'.repeat(201) }), /"name"/],
    ['{"type":"offer","sdp":"x"}', /SDP line 1/],
    [JSON.stringify({ type: 'offer', sdp: plain }), /Only WebRTC/],
  ] as const;
  for (const [text, detail] of cases) {
    const guest = await connectGuest(weir.url, room);
    guest.send('join');
    guest.socket.send(text);
    expect((await guest.next('closed')).detail).toMatch(detail);
  }
  const foreign = await connectGuest(weir.url, room, { origin: 'https://example.com' });
  foreign.send('join');
  expect(await foreign.next('closed')).toMatchObject({ code: 'forbidden' });
  expect(await legsOf(room)).toMatchObject([{ id: bystander.id }]);
});

test('a flood and an oversized message are cut off and counted', async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const [fast, large] = [await joinGuest(weir.url, room), await joinGuest(weir.url, room)];
  for (let i = 0; i < 2000; i++) fast.send('update');
  expect(await fast.next('closed')).toMatchObject({ code: 'too-fast' });
  large.send('offer', { sdp: 'x'.repeat(300_000) });
  expect((await once(large.socket, 'close'))[0]).toBe(1009);
  await until('both legs to go', async () => (await legsOf(room)).length === 0);
  expect([await cutoffs('too-fast'), await cutoffs('too-large')]).toEqual([1, 1]);
});

test('a guest that stops reading is dropped with its leg', async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const slow = await joinGuest(weir.url, room);
  slow.socket.pause();
  // The longest that JSON can make a participant, so that few changes fill the kernel's buffers.
  const filler = (length: number) => '\u0001'.repeat(length);
  const publications = Array(8).fill({ mid: filler(32), source: 'camera', enabled: true });
  await until('the reader to be dropped', async () => {
    const chatty = await joinGuest(weir.url, room, { name: filler(200) });
    for (let i = 0; i < 90; i++) chatty.send('update', { publications: publications.slice(i % 2) });
    chatty.send('update', { name: 'done' });
    await chatty.next('participant', ({ participant }) => participant.name === 'done');
    chatty.socket.terminate();
    return (await cutoffs('slow-reader')) === 1;
  });
  await until('its leg to go', async () => (await legsOf(room)).every(({ id }) => id !== slow.id));
});

test('a leg is resumed with its secret, and not with its id', async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const first = await joinGuest(weir.url, room);
  const [other, second] = [await connectGuest(weir.url, room), await connectGuest(weir.url, room)];
  other.send('join', { resume: first.id });
  expect(await other.next('closed')).toMatchObject({ code: 'not-found' });
  second.send('join', { resume: first.welcome.secret });
  expect(await second.next('welcome')).toMatchObject({ id: first.id });
  expect(await first.next('closed')).toMatchObject({ code: 'conflict' });
  second.send('offer', { sdp: webRtcOffer('sendrecv', 'recvonly') });
  await second.next('answer');
  expect(await legsOf(room)).toMatchObject([{ id: first.id, media: [{}, {}] }]);
});

test('sockets that never show a token cannot keep a guest out', async () => {
  const { url, createRoom, post } = await startServer({ token: 'control' });
  const room = await createRoom({ mode: 'sfu' });
  const { token } = await post(`/v1/rooms/${room}/tokens`, { allow: ['publish', 'watch'] });
  const early = await connectGuest(url, room);
  early.send('join', { token });
  await early.next('welcome');
  const oldest = await connectGuest(url, room);
  for (let batch = 0; batch < 10; batch++) {
    await Promise.all(Array.from({ length: 100 }, () => connectGuest(url, room)));
  }
  await joinGuest(url, room, { token });
  expect(await oldest.next('closed')).toMatchObject({ code: 'exhausted' });
  early.send('offer', { sdp: webRtcOffer('sendrecv') });
  await early.next('answer');
});

test("one room's token cannot keep the guests of another out", async () => {
  const { url, createRoom, post } = await startServer({ token: 'control' });
  const [crowded, other] = [await createRoom({ mode: 'sfu' }), await createRoom({ mode: 'sfu' })];
  const tokenFor = (room) => post(`/v1/rooms/${room}/tokens`, { allow: ['publish', 'watch'] });
  const { token } = await tokenFor(crowded);
  const linger = async () => {
    const guest = await connectGuest(url, crowded);
    guest.send('join', { token });
    await guest.next('welcome');
  };
  for (let batch = 0; batch < 10; batch++) await Promise.all(Array.from({ length: 100 }, linger));
  await joinGuest(url, other, { token: (await tokenFor(other)).token });
});
