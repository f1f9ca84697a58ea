import { expect, test } from 'vitest';
import { key, star } from '../support/sim-cascade.ts';
import { joinWebRtc } from '../support/sim-webrtc.ts';

const MB = 1024 * 1024;
const upTo = (count) => [...Array(count).keys()];

/** One peer on each of the named relays, each with a channel labelled `file`. */
function spread(names, { mode = 'sfu', linked = true } = {}) {
  const cascade = star(mode, { linked });
  const peers = names.map((name, index) => joinWebRtc(cascade[name], `${name}${index}`));
  cascade.network.run(1000);
  const open = (label, options) => {
    const channels = peers.map((peer) => peer.open(label, options));
    cascade.network.run(200);
    return channels;
  };
  const closures = () => cascade.eventsOf('channel.closed').map(({ leg, reason }) => `${leg} ${reason}`);
  const bytesTo = ({ address }) =>
    cascade.wire.reduce((sum, { to, bytes }) => sum + (to.address === address ? bytes.length : 0), 0);
  return { ...cascade, peers, open, channels: open('file'), closures, bytesTo };
}

function numbersOn(channel) {
  const numbers = [];
  channel.onMessage = (message) => numbers.push(message.readUInt32BE(0));
  return numbers;
}

test.each(['translator', 'sfu'])(
  'messages of every kind reach each other relay once, in a %s room',
  (mode) => {
    const { network, channels, open } = spread(['east', 'east', 'hub', 'west', 'west'], { mode });
    const others = open('other');
    const messages = ['héllo\n', '', Buffer.of(10, 0), Buffer.alloc(0), Buffer.alloc(256 * 1024, 7)];
    for (const message of messages) channels[0].send(message);
    network.run(2000);
    channels[4].send('back');
    network.run(200);
    const hex = (message) => (typeof message === 'string' ? message : { hex: message.toString('hex') });
    const all = [...messages.map(hex), 'back'];
    expect(channels.map((channel) => channel.messages.map(hex))).toEqual([
      ['back'],
      all,
      all,
      all,
      all.slice(0, -1),
    ]);
    expect(others.flatMap((channel) => channel.messages)).toEqual([]);
  },
);

test('a message crosses a trunk once for all its readers, and only while there is one', () => {
  const { network, channels, west, wire, bytesTo } = spread(['east', 'hub', 'west', 'west', 'west']);
  const cost = () => {
    wire.length = 0;
    channels[0].send(Buffer.alloc(100_000));
    network.run(1000);
    return Math.round(bytesTo(west) / 140_000);
  };
  expect(cost()).toBe(1);
  for (const channel of channels.slice(2)) channel.close();
  network.run(200);
  expect([cost(), channels[1].bytes]).toEqual([0, 200_000]);
});

test('a lossy trunk loses, repeats and reorders no message', () => {
  const { network, channels, paths } = spread(['east', 'west']);
  for (const path of paths) path.set({ loss: 0.05, reorder: 0.05, duplicate: 0.05 });
  const got = numbersOn(channels[1]);
  channels[0].flood({ size: 2000, count: 200 });
  network.run(30_000);
  expect(got).toEqual(upTo(200));
});

test('a slow reader slows a sender on another relay, and its other labels stay free', () => {
  const { network, peers, channels, open, closures } = spread(['east', 'hub', 'west']);
  const chat = open('chat');
  const got = channels.slice(1).map(numbersOn);
  peers[2].downlink.set({ rate: 4e6, queue: 50, delay: 10 });
  const flood = channels[0].flood({ count: 400 });
  network.run(4000);
  chat[0].send('still here');
  network.run(1000);
  expect([chat[1].messages, chat[2].messages, flood.sent < 400]).toEqual([
    ['still here'],
    ['still here'],
    true,
  ]);
  network.run(15_000);
  expect([got, closures()]).toEqual([[upTo(400), upTo(400)], []]);
});

test('a stalled reader is closed when it keeps readers on another relay waiting, and nobody else is', () => {
  const { network, peers, channels, closures } = spread(['east', 'east', 'west']);
  const got = numbersOn(channels[1]);
  peers[2].association.hold(2 * MB);
  channels[0].flood({ count: 300 });
  network.run(12_000);
  expect([got, closures()]).toEqual([upTo(300), ['west2 slow-reader']]);
});

test('what a sender wrote before it left still crosses', () => {
  const { network, peers, channels } = spread(['east', 'west']);
  peers[1].downlink.set({ rate: 2e6, delay: 10 });
  channels[0].flood({ count: 128 });
  network.run(1500);
  expect(peers[0].stats().data.channels[0]).toMatchObject({ messagesReceived: 128 });
  expect(peers[0].stats().data.channels[0].waiting).toBeGreaterThan(0);
  peers[0].leave();
  network.run(15_000);
  expect(channels[1].bytes).toBe(2 * MB);
});

test('channels that are open before a trunk is made, or made again, are joined by it', () => {
  const { network, channels, link, closures } = spread(['hub', 'east'], { linked: false });
  for (const round of [1, 2]) {
    link(1, [key(round), key(round + 10)]);
    network.run(300);
    channels[0].send(`down ${round}`);
    channels[1].send(`up ${round}`);
    network.run(300);
  }
  expect([channels.map(({ messages }) => messages), closures()]).toEqual([
    [
      ['up 1', 'up 2'],
      ['down 1', 'down 2'],
    ],
    [],
  ]);
});
