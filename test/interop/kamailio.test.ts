import { expect, test } from 'vitest';
import { phone, startNgServer } from '../support/ng.ts';
import { requirePeer } from '../support/peers.ts';
import { until } from '../support/server.ts';
import { type Baresip, sipClient, startBaresip, startKamailio } from '../support/sip.ts';

const SLOW = { timeout: 90_000 };

async function network() {
  for (const program of ['kamailio', 'baresip']) requirePeer(program);
  const weir = await startNgServer();
  const proxy = await startKamailio(weir.ngPort);
  const start = (user: string, tone?: number, account?: string) =>
    startBaresip(proxy.port, user, { tone, account });
  const uri = (user: string) => `sip:${user}@127.0.0.1:${proxy.port}`;
  const rooms = async () => (await weir.get('/v1/rooms')).items;
  /** Checks that Weir relays one call, and returns its legs. */
  const onlyCall = async () => {
    const [room] = await until('one call of two legs', async () => {
      const all = await rooms();
      return all.length === 1 && all[0].legCount === 2 && all;
    });
    const { items } = await weir.get(`/v1/rooms/${room.id}/legs`);
    for (const { id } of items) expect((await weir.stats(room.id, id)).routes[0].packets).toBeGreaterThan(10);
    return items;
  };
  const ended = async () => {
    await until('the call to be deleted', async () => (await rooms()).length === 0);
    expect(proxy.output.text).not.toMatch(/proxy replied with error/);
  };
  return { weir, proxy, start, uri, onlyCall, ended };
}

const talk = (a: Baresip, b: Baresip) => Promise.all([a.hears(b), b.hears(a)]);

test('two phones call, and one is transferred to a third', SLOW, async () => {
  const { start, uri, onlyCall, ended } = await network();
  const [alice, bob, carol] = await Promise.all([
    start('alice', 400),
    start('bob', 700),
    start('carol', 1100),
  ]);
  alice.command('dial', uri('bob'));
  await talk(alice, bob);

  bob.command('transfer', uri('carol'));
  await talk(alice, carol);
  await bob.event('CALL_CLOSED');
  await onlyCall();
  carol.command('hangup');
  await ended();
});

test('either side holds a call, and both directions come back', SLOW, async () => {
  const { weir, start, uri, ended } = await network();
  const settles = (...directions: string[]) =>
    until(`the legs to be ${directions}`, async () => {
      const [room] = (await weir.get('/v1/rooms')).items;
      const { items } = await weir.get(`/v1/rooms/${room.id}/legs`);
      const agreed = items.map((leg) => !leg.awaitingAnswer && leg.sdp.match(/a=(send|recv)\w+/)[0].slice(2));
      return `${agreed.sort()}` === `${directions}`;
    });
  const [speaker, listener] = await Promise.all([start('speaker', 400), start('listener')]);
  for (const [caller, callee] of [
    [speaker, 'listener'],
    [listener, 'speaker'],
  ] as const) {
    caller.command('dial', uri(callee));
    await listener.hears(speaker);
    for (const holder of [speaker, listener]) {
      holder.command('hold');
      await settles('recvonly', 'sendonly');
      holder.command('resume');
      await settles('sendrecv', 'sendrecv');
      listener.reconnectSpeaker();
      await listener.hears(speaker);
    }
    caller.command('hangup');
    await ended();
  }
});

test(
  'a call forks to two phones, and the one that picks up replaces the one that answered early',
  SLOW,
  async () => {
    const { weir, start, uri, onlyCall, ended } = await network();
    const [alice, desk] = await Promise.all([start('alice', 400), start('bob', 700, 'answermode=early')]);
    const mobile = await start('bob', 1100, 'answermode=manual');
    alice.command('dial', uri('bob'));
    await mobile.event('CALL_INCOMING');
    await alice.event('CALL_PROGRESS');
    expect(await weir.metric('weir_legs')).toBe(3);

    mobile.command('accept');
    await talk(alice, mobile);
    await desk.event('CALL_CLOSED');
    await onlyCall();
    alice.command('hangup');
    await ended();
  },
);

test.each([
  ['srtp-mand', 'sdes'],
  ['dtls_srtp', 'dtls'],
])('phones with mediaenc=%s hear each other', SLOW, async (encryption, kind) => {
  const { start, uri, onlyCall, ended } = await network();
  const account = `answermode=auto;mediaenc=${encryption}`;
  const [alice, bob] = await Promise.all([start('alice', 400, account), start('bob', 700, account)]);
  alice.command('dial', uri('bob'));
  await talk(alice, bob);
  expect((await onlyCall()).map((leg) => leg.kind)).toEqual([kind, kind]);
  bob.command('hangup');
  await ended();
});

test('an INVITE without SDP is answered in the ACK', SLOW, async () => {
  const { proxy, start, ended } = await network();
  const [alice, bob, sip] = await Promise.all([phone(), start('bob', 700), sipClient(proxy.port)]);
  const call = await sip.invite('bob');
  alice.take(call);
  call.acknowledge(alice.sdp());
  await alice.socket.receive(10);
  // Eight samples of µ-law, repeated, are a tone of 1000 Hz.
  const sending = setInterval(alice.send, 20, 0, Buffer.alloc(160, Buffer.from('ffa99fa97f291f29', 'hex')));
  await bob.hears({ tone: 1000 }).finally(() => clearInterval(sending));
  call.hangUp();
  await ended();
});

test('three phones dial into a mixer room, and each hears the other two', SLOW, async () => {
  const { weir, start, uri } = await network();
  await weir.createRoom({ id: 'standup', mode: 'mixer' });
  const phones = await Promise.all([start('alice', 400), start('bob', 700), start('carol', 1100)]);
  for (const each of phones) each.command('dial', uri('room-standup'));
  await Promise.all(phones.map((each) => each.hears(...phones.filter((other) => other !== each))));
  const [alice, bob, carol] = phones;
  carol.command('hangup');
  await talk(alice, bob);
  await until('her leg to close', async () => (await weir.get('/v1/rooms/standup')).legCount === 2);
});
