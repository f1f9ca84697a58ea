import { describe, expect, test } from 'vitest';
import { pcmu, SimRoom } from '../support/sim-room.ts';
import { data, joinWebRtc } from '../support/sim-webrtc.ts';

const MB = 1024 * 1024;
const upTo = (count) => [...Array(count).keys()];

function setUp(count, options = {}) {
  const room = new SimRoom(options);
  const peers = upTo(count).map((index) => joinWebRtc(room, `peer${index}`));
  room.run(1000);
  for (const peer of peers) for (const path of [peer.uplink, peer.downlink]) path.set({ delay: 10 });
  const open = (label, channelOptions) => {
    const channels = peers.map((peer) => peer.open(label, channelOptions));
    room.run(200);
    return channels;
  };
  return { room, peers, open };
}

/** The numbers of the flood's messages that the channel gets. */
function numbersOn(channel) {
  const numbers = [];
  channel.onMessage = (message) => numbers.push(message.readUInt32BE(0));
  return numbers;
}

/** The most that Weir ever held for the peers. */
function watchMemory(room, peers) {
  const peak = { bytes: 0 };
  room.network.every(50, () => {
    const held = peers.map((peer) => peer.stats().data).map((each) => each.sendBuffer + each.receiveBuffer);
    peak.bytes = Math.max(peak.bytes, ...held);
  });
  return peak;
}

const closures = (room) => room.eventsOf('channel.closed').map(({ leg, reason }) => `${leg} ${reason}`);

describe('relaying', () => {
  test.each(['translator', 'sfu', 'mixer'])(
    'keeps kinds of message, and labels apart, in a %s room',
    (mode) => {
      const { room, peers, open } = setUp(3, { mode });
      const [alice, bob] = peers.slice(0, 2).map((peer) => peer.open('chät'));
      const others = open('other');
      const messages = ['héllo', '', Buffer.of(0, 1), Buffer.alloc(0), Buffer.alloc(256 * 1024, 7)];
      for (const message of messages) alice.send(message);
      room.run(2000);
      const hex = (message) => (typeof message === 'string' ? message : { hex: message.toString('hex') });
      expect(bob.messages.map(hex)).toEqual(messages.map(hex));
      expect([alice, ...others].flatMap((channel) => channel.messages)).toEqual([]);
      expect(peers[1].stats().data.channels[0]).toMatchObject({
        label: 'chät',
        messagesSent: 5,
        bytesSent: 262_152,
      });
      expect(room.metric('weir_data_bytes_total', 'in')).toBe(262_152);
      expect(room.metric('weir_data_channels')).toBe(5);
    },
  );

  test('goes on beside media, for a leg that only watches and whose options change', () => {
    const room = new SimRoom();
    const [alice, bob] = [
      joinWebRtc(room, 'a', [data(), pcmu()]),
      joinWebRtc(room, 'b', [pcmu('recvonly'), data()]),
    ];
    const [heard, said] = [alice.open('chat'), bob.open('chat')];
    room.run(1000);
    alice.stream({ count: 10 });
    bob.set({ mute: true });
    said.send('hello');
    room.run(1000);
    expect([heard.messages, bob.rtp.length]).toEqual([['hello'], 10]);
  });

  test('loses nothing that a sender wrote before it closed, and lets the id be used again', () => {
    const { room, peers, open } = setUp(2);
    const [alice, bob] = open('file');
    peers[1].downlink.set({ rate: 8e6 });
    for (let i = 0; i < 7; i++) alice.send(Buffer.alloc(MB / 4));
    alice.close();
    room.run(5000);
    expect([alice.state, bob.state, bob.bytes, closures(room)]).toEqual([
      'closed',
      'open',
      1.75 * MB,
      ['peer0 closed'],
    ]);
    peers[0].open('file', { id: alice.id }).send('again');
    room.run(500);
    expect(bob.messages.at(-1)).toBe('again');
  });

  test('loses nothing that was acknowledged to a sender that then left', () => {
    const { room, peers, open } = setUp(2);
    const [alice, bob] = open('file');
    peers[1].downlink.set({ rate: 2e6 });
    alice.flood({ count: 112 });
    room.run(1000);
    expect(peers[0].stats().data.channels[0].waiting).toBeGreaterThan(0);
    peers[0].leave();
    room.run(15_000);
    expect([bob.bytes, peers[0].ended]).toEqual([1.75 * MB, 'the peer aborted the association']);
    peers[1].leave();
    expect(room.metric('weir_data_channels')).toBe(0);
  });
});

describe('back-pressure', () => {
  test('slows a fast sender to a slower reader, and leaves its other channels free', () => {
    const { room, peers, open } = setUp(3);
    const [[file, ...readers], [chat, chatReader]] = [open('file'), open('chat')];
    const got = readers.map(numbersOn);
    const peak = watchMemory(room, peers);
    peers[2].downlink.set({ rate: 4e6, queue: 50 });
    const flood = file.flood({ count: 400 });
    room.run(4000);
    chat.send('still here');
    room.run(1000);
    expect([chatReader.messages, flood.sent < 400]).toEqual([['still here'], true]);
    room.run(15_000);
    expect([got, closures(room)]).toEqual([[upTo(400), upTo(400)], []]);
    expect(peak.bytes).toBeLessThan(1.3 * MB);
  });

  test.each([
    ['reads nothing', (peer) => peer.association.hold(2 * MB)],
    ['is cut off', (peer) => peer.downlink.set({ loss: 1 })],
    ['crawls', (peer) => peer.downlink.set({ rate: 50_000 })],
  ])('closes the channel of a reader that %s, so that the others go on', (_, hinder) => {
    const { room, peers, open } = setUp(3);
    const [alice, bob] = open('file');
    const got = numbersOn(bob);
    const peak = watchMemory(room, peers);
    hinder(peers[2]);
    alice.flood({ count: 300 });
    room.run(5000);
    expect([got, closures(room)]).toEqual([upTo(300), ['peer2 slow-reader']]);
    expect(peak.bytes).toBeLessThan(1.3 * MB);
    expect(peers[2].stats().data.sendBuffer).toBeLessThan(20_000);
  });

  test('waits out the outage of a sole reader, but not for ever', () => {
    const { room, peers, open } = setUp(2);
    const [alice, bob] = open('file');
    const got = numbersOn(bob);
    peers[1].downlink.set({ loss: 1 });
    alice.flood({ count: 200 });
    room.run(10_000);
    peers[1].downlink.set({ loss: 0 });
    room.run(15_000);
    expect([got, closures(room)]).toEqual([upTo(200), []]);
    peers[1].association.hold(2 * MB);
    alice.flood({ count: 200 });
    room.run(40_000);
    peers[1].association.hold(-2 * MB);
    room.run(2000);
    expect([closures(room), bob.state, alice.state]).toEqual([['peer1 slow-reader'], 'closed', 'open']);
  });

  test('drops for a partially reliable reader that is behind, and holds nobody up', () => {
    const { room, peers, open } = setUp(2);
    const [alice, bob] = open('state', { ordered: false, maxRetransmits: 3 });
    peers[1].downlink.set({ rate: 100_000 });
    const flood = alice.flood({ count: 200 });
    room.run(3000);
    expect([flood.sent, bob.state]).toEqual([200, 'open']);
    expect(peers[1].stats().drops['data-reader-behind']).toBeGreaterThan(100);
  });

  test('bounds a flood of tiny messages by their number', () => {
    const { room, peers, open } = setUp(2);
    const [alice] = open('spam');
    peers[1].downlink.set({ loss: 1 });
    alice.flood({ size: 4 });
    room.run(3000);
    expect(peers[0].stats().data.channels[0].messagesReceived).toBeLessThan(25_000);
  });
});

test('a new SCTP port ends the old association and its channels, and starts another', () => {
  const { room, peers, open } = setUp(1);
  open('chat');
  const [peer] = peers;
  const { leg } = peer.negotiation;
  peer.apply({
    ...peer.negotiation,
    leg: { ...leg, data: { ...leg.data, localPort: 5001, remotePort: 5001 } },
  });
  const ports = new Set();
  peer.onSctp = (packet) => ports.add(packet.readUInt16BE(0));
  room.run(100);
  expect([peer.ended, closures(room), [...ports]]).toEqual([
    'the peer aborted the association',
    ['peer0 ended'],
    [5000, 5001],
  ]);
  expect(peer.stats().data.state).toBe('connecting');
});

describe('limits', () => {
  test('a peer that opens channels without pause loses its association, and keeps its leg', () => {
    const { room, peers } = setUp(1);
    for (const _ of upTo(20)) {
      const channels = upTo(60).map((id) => peers[0].open('churn', { id }));
      room.run(100);
      for (const channel of channels) channel.close();
      room.run(300);
    }
    expect(peers[0].stats()).toMatchObject({
      links: [{ state: 'connected' }],
      data: { state: 'closed', detail: 'the peer opens channels too fast' },
    });
    expect(room.metric('weir_data_channels')).toBe(0);
  });

  test('a message that is too large closes its channel and no other', () => {
    const { room, peers, open } = setUp(2);
    const [[file, fileReader], [chat, chatReader]] = [open('file'), open('chat')];
    const peak = watchMemory(room, peers);
    file.send(Buffer.alloc(3 * MB));
    chat.send('after');
    room.run(5000);
    expect([file.state, fileReader.messages, chatReader.messages]).toEqual(['closed', [], ['after']]);
    expect(closures(room)).toEqual(['peer0 message-too-large']);
    expect(peak.bytes).toBeLessThan(MB / 3);
  });

  test('a reader is not sent more than its max-message-size', () => {
    const { room, peers } = setUp(1);
    const small = joinWebRtc(room, 'small', [data('max-message-size:100')]);
    const [sender, reader] = [peers[0].open('x'), small.open('x')];
    room.run(1000);
    for (const size of [101, 100]) sender.send('x'.repeat(size));
    room.run(500);
    expect([reader.messages, small.stats().drops['data-too-large']]).toEqual([['x'.repeat(100)], 1]);
  });

  test('a long label, a channel too many and data with no OPEN are each refused by a reset', () => {
    const { room, peers } = setUp(1);
    const channels = ['x'.repeat(257), ...upTo(65).map(String)].map((label) => peers[0].open(label));
    peers[0].association.send({ stream: 900, ppid: 51, payload: Buffer.from('hi') }, { unordered: false });
    room.run(2000);
    expect(channels.map(({ state }) => state)).toEqual(['closed', ...Array(64).fill('open'), 'closed']);
    expect(room.eventsOf('channel.refused').map(({ reason }) => reason)).toEqual([
      'label-too-long',
      'too-many-channels',
      'protocol-error',
    ]);
  });
});
