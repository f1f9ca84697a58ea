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

/** Every channel sends numbered messages, and each reader's are sorted by their sender. */
function converse(channels, network, count) {
  const got = channels.map(() => channels.map(() => []));
  for (const [reader, channel] of channels.entries())
    channel.onMessage = (message) => got[reader][message[0]].push(message.readUInt32BE(1));
  let sent = 0;
  const timer = network.timeline.timer(() => {
    for (const [sender, channel] of channels.entries()) {
      const message = Buffer.alloc(3000, sender);
      message.writeUInt32BE(sent, 1);
      channel.send(message);
    }
    if (++sent < count) timer.after(7);
  });
  timer.after(0);
  const all = channels.map((_, reader) =>
    channels.map((_, sender) => (sender === reader ? [] : upTo(count))),
  );
  return { got, all };
}

const cut = (paths, loss = 1) => paths.map((path) => path.set({ loss }));
const remake = (link, round, relays = [1, 2]) =>
  relays.map((relay) => link(relay, [key(10 * round + relay), key(10 * round + relay + 5)]));

test.each([0, 3, 9000])('trunks that are made again after a break of %i ms lose and repeat nothing', (ms) => {
  const { network, channels, paths, link, closures } = spread(['east', 'east', 'hub', 'west']);
  const { got, all } = converse(channels, network, 200);
  for (const [round, relays] of [[1], [1, 2], [2]].entries()) {
    network.run(203);
    cut(paths);
    network.run(ms);
    remake(link, round + 1, relays);
    cut(paths, 0);
  }
  network.run(10_000);
  expect([got, closures()]).toEqual([all, []]);
});

test.each([5, 12, 17])('a crash of the primary, and another %i ms into the repair, lose nothing', (ms) => {
  const { network, hub, east, channels, paths, link, closures } = spread(['east', 'east', 'west']);
  const { got, all } = converse(channels, network, 200);
  for (const [round, delay] of [301, ms].entries()) {
    network.run(delay);
    cut(paths);
    hub.rooms.closeRoom('room');
    network.run(100);
    hub.rooms.putRoom({ id: 'room', mode: 'sfu', options: {} });
    remake(link, round + 1);
    // One secondary is heard long before the other.
    cut(paths.slice(0, 2), 0);
    network.run(round * 300);
    cut(paths, 0);
  }
  expect(east.rooms.hasDataUnderWay('room')).toBe(true);
  network.run(10_000);
  expect([got, closures(), east.rooms.hasDataUnderWay('room')]).toEqual([all, [], false]);
});

test('what a sender wrote and left behind during a break crosses the next trunk', () => {
  const { network, peers, channels, paths, link } = spread(['east', 'west']);
  cut(paths);
  channels[0].send('last words');
  network.run(200);
  peers[0].leave();
  remake(link, 1);
  cut(paths, 0);
  network.run(1000);
  expect(channels[1].messages).toEqual(['last words']);
});

test('a secondary that becomes the primary loses nothing that was under way through the old one', () => {
  const { network, hub, east, west, channels, closures } = spread(['east', 'west', 'west']);
  const { got, all } = converse(channels, network, 200);
  network.run(301);
  east.rooms.closeTrunk('room', 1, [2]);
  network.run(20);
  const near = { relay: 2, end: 'primary', localKey: key(50), remoteKey: key(51) };
  const remote = { address: east.address, port: east.rooms.putTrunk('room', near) };
  const far = { relay: 2, end: 'secondary', localKey: key(51), remoteKey: key(50), remote };
  east.rooms.putTrunk('room', {
    ...near,
    remote: { address: west.address, port: west.rooms.putTrunk('room', far) },
  });
  hub.rooms.closeRoom('room');
  network.run(10_000);
  expect([got, closures()]).toEqual([all, []]);
});

test('senders stop waiting for a relay that comes back without its readers, or is given up', () => {
  const { network, hub, east, channels, paths, link } = spread(['hub', 'hub', 'east', 'west']);
  const got = numbersOn(channels[1]);
  cut(paths);
  channels[0].flood({ count: 100 });
  network.run(1000);
  expect(got.length).toBeLessThan(100);
  east.rooms.closeRoom('room');
  east.rooms.putRoom({ id: 'room', mode: 'sfu', options: {} });
  remake(link, 1);
  cut(paths.slice(0, 2), 0);
  network.run(1000);
  hub.rooms.closeTrunk('room', 2);
  network.run(3000);
  expect([got, hub.rooms.hasDataUnderWay('room')]).toEqual([upTo(100), false]);
});
