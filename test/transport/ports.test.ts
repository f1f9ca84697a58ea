import { expect, test } from 'vitest';
import { Drops } from '../../src/base/drops.ts';
import { hex, rtp } from '../support/packets.ts';
import { SimNetwork } from '../support/sim-network.ts';
import { describeLink, openLink, simTransport } from '../support/sim-transport.ts';

const REPORT = hex('80c90001 00000001');
const refusal = (kind) => expect.objectContaining({ kind });

function setUp(last = 20009) {
  const network = new SimNetwork();
  const weir = simTransport(network, { ports: { first: 20000, last } });
  return {
    network,
    weir,
    alice: network.endpoint('10.0.0.2', 5004),
    bob: network.endpoint('10.0.0.2', 5006),
  };
}

test('without rtcp-mux, RTCP does not leave by the RTP port', () => {
  const { network, weir, alice } = setUp();
  const aliceRtcp = network.endpoint('10.0.0.2', 5005);
  const leg = openLink(weir, { remote: alice, rtcpMux: false });
  expect([leg.at.port % 2, leg.rtcpAt.port]).toEqual([0, leg.at.port + 1]);
  leg.send(rtp(), { tos: 0xba });
  leg.channel.sendRtcp(REPORT, 0);
  aliceRtcp.send(REPORT, leg.rtcpAt);
  alice.send(rtp({ payloadType: 77, marker: true }), leg.at);
  network.run();
  expect(alice.received).toMatchObject([{ bytes: rtp(), tos: 0xba, from: leg.at }]);
  expect(aliceRtcp.received).toMatchObject([{ bytes: REPORT, from: leg.rtcpAt }]);
  expect([leg.rtp.length, leg.rtcp.length]).toEqual([1, 1]);
});

test('two workers never hand out one port, and between them use the whole range', () => {
  const network = new SimNetwork();
  const ports = { first: 20000, last: 20011 };
  const workers = [20000, 20001].map((sharedPort) => simTransport(network, { ports, sharedPort }));
  const taken = Array.from({ length: 10 }, (_, i) => openLink(workers[i % 2]).at.port);
  expect(new Set(taken).size).toBe(10);
  expect(taken.slice(0, 5).map((port) => port % 2)).toEqual([0, 0, 0, 0, 0]);
  for (const worker of workers) expect(() => openLink(worker)).toThrow(refusal('exhausted'));
});

test('a freed port is not reused while others are free', () => {
  const { weir } = setUp();
  const first = openLink(weir);
  first.set.close();
  expect([1, 2, 3, 4].map(() => openLink(weir).at.port).indexOf(first.at.port)).toBe(3);
});

test('running out of ports halfway leaves nothing open and nothing changed', () => {
  const { network, weir, alice, bob } = setUp(20005);
  const leg = openLink(weir, { remote: alice });
  const before = weir.host.ports();
  const pairs = ['link', 'b', 'c'].map((id) => describeLink({ id, remote: bob, rtcpMux: false }));
  expect(() => leg.set.apply(pairs)).toThrow(refusal('exhausted'));
  expect(weir.host.ports()).toEqual(before);
  leg.send(rtp());
  network.run();
  expect([alice.received.length, bob.received.length]).toEqual([1, 0]);
});

test('a pair whose odd port is taken does not strand the even one', () => {
  const { network, weir } = setUp(20003);
  network.endpoint('10.0.0.1', 20003);
  expect(() => openLink(weir, { rtcpMux: false })).toThrow(refusal('exhausted'));
  expect(openLink(weir).at.port).toBe(20002);
});

test('renegotiating rtcp-mux keeps the port and the channel', () => {
  const { weir, alice } = setUp();
  const leg = openLink(weir, { remote: alice, rtcpMux: false });
  const { channel, at } = leg;
  leg.update({ rtcpMux: true });
  expect(weir.host.ports()).toEqual([20000, at.port]);
  leg.update({ rtcpMux: false });
  expect(weir.host.ports()).toEqual([20000, at.port, at.port + 1]);
  expect(leg.channel).toBe(channel);
});

test('a restored link gets its old ports or none', () => {
  const { weir } = setUp();
  const restored = { rtcpMux: false, local: { port: 20006, rtcpPort: 20007 } };
  expect(openLink(weir, restored).link.local).toEqual(restored.local);
  expect(() => openLink(weir, restored)).toThrow(refusal('conflict'));
});

test.each(['own', 'shared'])('closing a link on its %s port does not lose its last packet', (port) => {
  const { network, weir, alice } = setUp();
  const leg = openLink(weir, { remote: alice, port });
  leg.channel.sendRtcp(REPORT, 0);
  leg.set.close();
  expect(leg.send(rtp())).toBe(false);
  network.run();
  expect(alice.received.map(({ bytes }) => bytes)).toEqual([REPORT]);
  expect(weir.host.ports()).toEqual([20000]);
});

test("the shared port does not give a leg another port's packets", () => {
  const { network, weir, alice, bob } = setUp();
  const [a, b] = [alice, bob].map((remote) => openLink(weir, { remote, port: 'shared' }));
  network.endpoint('10.0.0.2', 40000).send(rtp({ ssrc: 3 }), a.at);
  alice.send(rtp({ ssrc: 1 }), a.at);
  bob.send(rtp({ ssrc: 2 }), b.at);
  network.run();
  expect([a.rtp, b.rtp]).toEqual([[rtp({ ssrc: 1 })], [rtp({ ssrc: 2 })]]);
});

test('an address on the shared port has one holder, until that moves or closes', () => {
  const { weir, alice, bob } = setUp();
  const open = (remote) => openLink(weir, { remote, port: 'shared' });
  const leg = open(alice);
  expect(() => open(alice)).toThrow(refusal('conflict'));
  leg.update({ remote: bob });
  open(alice);
  expect(() => leg.update({ remote: alice })).toThrow(refusal('conflict'));
  leg.set.close();
  open(bob);
  expect(() => openLink(weir, { port: 'shared', latch: 'nat' })).toThrow(/signalled address/);
});

test('two links of a leg may swap addresses on the shared port', () => {
  const { network, weir, alice, bob } = setUp();
  const set = weir.transport.createTransportSet({ timeline: weir.timeline, drops: new Drops(weir.meter) });
  const apply = (...remotes) =>
    set.apply(remotes.map((remote, i) => describeLink({ id: `${i}`, port: 'shared', remote })));
  apply(alice, bob);
  apply(bob, alice);
  const heard = [];
  for (const id of '01') set.get(id).rtpTransport('main').listener = { onRtp: () => heard.push(id) > 0 };
  for (const peer of [alice, bob]) peer.send(rtp(), { address: '10.0.0.1', port: 20000 });
  network.run();
  expect(heard).toEqual(['1', '0']);
});

test('other protocols are counted by kind and never reach the leg', () => {
  const { network, weir, alice } = setUp();
  const leg = openLink(weir, { remote: alice });
  for (const first of [0, 4, 16, 22, 64, 192]) alice.send(Buffer.alloc(20, first), leg.at);
  alice.send(Buffer.alloc(0), leg.at);
  network.run();
  expect(leg.rtp).toEqual([]);
  expect(leg.drops()).toEqual({
    'unserved-stun': 1,
    'unserved-zrtp': 1,
    'unserved-dtls': 1,
    'unserved-quic': 2,
    'unknown-protocol': 2,
  });
});

test('the shim keeps sessions apart whose payload types and SSRCs are the same', () => {
  const { network, weir, alice } = setUp();
  const channels = [
    { id: 'audio', shim: { rtp: 0, rtcp: 0 } },
    { id: 'video', shim: { rtp: 7, rtcp: 255 } },
  ];
  const leg = openLink(weir, { remote: alice, channels });
  const shimmed = (bytes, id) => Buffer.concat([bytes, Buffer.of(id)]);
  const likeRtcp = rtp({ payloadType: 72, marker: true });
  const packets = [shimmed(rtp(), 0), shimmed(REPORT, 0), shimmed(likeRtcp, 7), shimmed(REPORT, 255)];
  for (const bytes of [...packets, shimmed(rtp(), 9), Buffer.of(0x80)]) alice.send(bytes, leg.at);
  const video = leg.link.rtpTransport('video');
  leg.send(rtp());
  leg.channel.sendRtcp(REPORT, 0);
  leg.send(likeRtcp, { channel: video });
  video.sendRtcp(REPORT, 0);
  network.run();
  expect([leg.rtp, leg.rtcp]).toEqual([
    [rtp(), likeRtcp],
    [REPORT, REPORT],
  ]);
  expect([...leg.rtp, ...leg.rtcp].map(({ channel }) => channel).join()).toBe('audio,video,audio,video');
  expect(leg.drops()).toEqual({ 'unknown-session-id': 2 });
  expect(alice.received.map(({ bytes }) => bytes)).toEqual(packets);
  expect(video.overhead).toBe(29);
});
