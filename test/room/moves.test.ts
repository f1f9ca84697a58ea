import { expect, test } from 'vitest';
import { star } from '../support/sim-cascade.ts';
import { opus } from '../support/sim-room.ts';
import { data, joinWebRtc } from '../support/sim-webrtc.ts';

const upTo = (count) => [...Array(count).keys()];

/** Connects a second connection of a leg to another relay. `activate` completes the move. */
function standBy(old, relay, media) {
  const { rooms } = relay;
  rooms.putLeg = rooms.putStandbyLeg;
  const client = joinWebRtc(relay, old.id, media);
  Reflect.deleteProperty(rooms, 'putLeg');
  const activate = () => {
    const paused = old.room.rooms.pausedSources('room', old.id);
    old.room.rooms.closeMovedLeg('room', old.id);
    old.hangUp();
    rooms.activateLeg('room', { ...client.negotiation.leg, id: old.id, options: {} }, paused);
  };
  return Object.assign(client, { activate });
}

/** A peer that sends numbered messages and one that never changes, and moves as the client library does. */
function chatter(network, relay, id, options) {
  let client = joinWebRtc(relay, id);
  let [channel, sent, isPaused] = [undefined, 0, false];
  const peer = { id, count: 0, received: [] };
  const wait = function* (isDone) {
    while (!isDone()) yield;
  };
  const rest = function* (ms) {
    const end = network.now + ms;
    yield* wait(() => network.now >= end);
  };
  return Object.assign(peer, {
    open() {
      channel = client.open('chat', options);
      peer.received.push(channel.messages);
    },
    speak() {
      if (isPaused) return;
      for (const message of [`${id} ${peer.count++}`, 'same']) channel.send(message);
      sent += 2;
    },
    *move(to, { abandon = false } = {}) {
      const next = standBy(client, to, [data()]);
      yield* rest(500);
      const opened = next.open('chat', options);
      isPaused = true;
      const plan = { token: `${id} ${network.now}`, channels: [{ from: channel.id, to: opened.id, sent }] };
      let counts = [];
      yield* wait(() => {
        const hasArrived = to.rooms.arriveChannels('room', id, plan);
        counts = client.room.rooms.departChannels('room', id, plan);
        return hasArrived && counts;
      });
      yield* wait(() => channel.messages.length >= counts[0]);
      yield* rest(50);
      expect(channel.messages).toHaveLength(counts[0]);
      if (abandon) {
        client.room.rooms.keepChannels('room', id);
        to.rooms.closeStandbyLeg('room', id);
        next.hangUp();
      } else {
        next.activate();
        [client, channel, sent] = [next, opened, 0];
        peer.received.push(opened.messages);
      }
      isPaused = false;
    },
  });
}

test.each([
  { seed: 1, loss: 0, options: {} },
  { seed: 2, loss: 0.01, options: {} },
  { seed: 3, loss: 0.01, options: { ordered: false } },
])('peers that move at once get each message once: %j', ({ seed, loss, options }) => {
  const { network, hub, east, west, paths } = star('sfu', { seed });
  for (const path of paths) path.set({ loss });
  const places = [east, east, hub, hub, west, west];
  const peers = places.map((relay, index) => chatter(network, relay, `peer${index}`, options));
  network.run(1000);
  for (const peer of peers) peer.open();
  network.run(2000);
  const stop = network.every(20, () => {
    for (const peer of peers) peer.speak();
  });
  const together = (...moves) => {
    const deadline = network.now + 60_000;
    while (moves.map((move) => move.next().done).includes(false) && network.now < deadline) network.run(10);
    expect(network.now).toBeLessThan(deadline);
  };
  const [a, b, c, , e] = peers;
  together(a.move(west), b.move(west), c.move(east), e.move(hub, { abandon: true }));
  together(a.move(hub), c.move(west), e.move(east));
  stop();
  network.run(10_000);

  for (const reader of peers) {
    const received = reader.received.flat();
    const others = peers.filter((peer) => peer !== reader);
    for (const { id, count } of others) {
      const numbers = received.filter((text) => text.startsWith(id)).map((text) => Number(text.slice(6)));
      if (options.ordered === false) numbers.sort((x, y) => x - y);
      expect(numbers).toEqual(upTo(count));
    }
    expect(received).toHaveLength(2 * others.reduce((sum, { count }) => sum + count, 0));
  }
});

test.each(['sfu', 'translator'])(
  'in a %s room, a source that moves keeps its m-line and its pause',
  (mode) => {
    const { network, hub, east } = star(mode);
    const [sending, watching] = [[opus('sendonly')], upTo(3).map(() => opus('recvonly'))];
    const [leaver, paused, playing] = ['leaver', 'paused', 'playing'].map((id) =>
      joinWebRtc(hub, id, sending),
    );
    const watcher = joinWebRtc(hub, 'watcher', watching);
    network.run(1000);
    const streams = [leaver, paused, playing].map((client, index) => {
      const stream = client.stream({ ssrc: 1 + index, payloadType: 111 });
      network.run(200);
      return stream;
    });
    const routesOf = (client) =>
      Object.fromEntries(client.stats().routes.map(({ source, ...route }) => [source.leg, route]));
    hub.rooms.setRoutePaused('room', 'watcher', routesOf(watcher).paused.ssrc, true);
    leaver.leave();

    for (const [index, old] of [playing, paused].entries()) {
      const moved = standBy(old, east, sending);
      network.run(1000);
      hub.rooms.carryPauses(
        'room',
        'watcher',
        old === paused ? hub.rooms.pausedSources('room', 'watcher') : [],
      );
      streams[2 - index].stop();
      moved.activate();
      moved.stream({ ssrc: 11 + index, payloadType: 111 });
      network.run(1000);
    }
    expect(routesOf(watcher)).toMatchObject({
      paused: { mid: '1', state: 'paused' },
      playing: { mid: '2', state: 'playing' },
    });

    const moved = standBy(watcher, east, watching);
    network.run(1000);
    moved.activate();
    network.run(1000);
    expect(routesOf(moved)).toMatchObject({
      paused: { state: 'paused', packets: 0 },
      playing: { state: 'playing' },
    });
    east.rooms.setRoutePaused('room', 'watcher', routesOf(moved).paused.ssrc, false);
    expect(east.rooms.pausedSources('room', 'watcher')).toEqual([]);
  },
);

test("a mixer's output stays paused when its leg moves", () => {
  const { network, hub, east } = star('mixer');
  const [speaker, listener] = ['speaker', 'listener'].map((id) => joinWebRtc(hub, id, [opus()]));
  network.run(1000);
  speaker.stream({ ssrc: 1, payloadType: 111 });
  network.run(500);
  hub.rooms.setRoutePaused('room', 'listener', listener.stats().routes[0].ssrc, true);
  const moved = standBy(listener, east, [opus()]);
  network.run(1000);
  moved.activate();
  network.run(1000);
  expect(moved.stats().routes).toMatchObject([{ state: 'paused', packets: 0 }]);
});
