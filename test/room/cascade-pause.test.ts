import { describe, expect, test } from 'vitest';
import { flows, joinSender } from '../support/pause-clients.ts';
import { key, star } from '../support/sim-cascade.ts';
import { pcmu } from '../support/sim-room.ts';

const KEYS = [key(20), key(21)];
const [HUB, EAST, WEST] = [0, 1, 2];

describe.each(['translator', 'sfu'])('while a trunk of a %s room is made again', (mode) => {
  function call(from, to) {
    const cascade = star(mode, { storing: 5 });
    const listener = cascade[to].join('listener', pcmu());
    const sender = joinSender(cascade[from], 'sender');
    cascade.network.run(2000);
    return { ...cascade, sender, listener };
  }

  test.each([
    ['hub', 'east'],
    ['east', 'hub'],
    ['east', 'west'],
    ['west', 'east'],
  ])('a sender on the %s relay is not paused, if its receiver is on the %s one', (from, to) => {
    const { network, link, sender, listener } = call(from, to);
    link(EAST, KEYS);
    network.run(5000);
    expect([sender.heard, flows(network, { client: listener })]).toEqual([[], true]);
  });

  test('a sender is not paused when its relay becomes the primary', () => {
    const { network, east, sender } = call('east', 'west');
    east.rooms.closeTrunk('room', EAST, [2]);
    network.run(1000);
    expect(sender.heard).toEqual([]);
  });

  test('a sender is not paused by its restored relay, which has no trunk yet', () => {
    const { network, relays, crash, link, sender, listener } = call('east', 'hub');
    sender.stopMedia();
    sender.fallSilent();
    crash(EAST)();
    const restored = relays[EAST].clients.get('sender');
    restored.stream({ sequence: sender.lastSequence + 1 });
    network.run(200);
    link(EAST, KEYS);
    network.run(5000);
    expect([restored.got('pause-resume'), flows(network, { client: listener })]).toEqual([[], true]);
  });

  test("a sender is not paused by its restored relay, whose trunk is back before the receiver's", () => {
    const { network, relays, crash, link, sender, listener } = call('east', 'west');
    sender.stopMedia();
    sender.fallSilent();
    const restoreHub = crash(HUB);
    crash(EAST)();
    restoreHub();
    link(EAST, KEYS);
    network.run(100);
    const restored = relays[EAST].clients.get('sender');
    restored.stream({ sequence: sender.lastSequence + 1 });
    network.run(200);
    link(WEST, [key(22), key(23)]);
    network.run(5000);
    expect([restored.got('pause-resume'), flows(network, { client: listener })]).toEqual([[], true]);
  });

  test('a paused sender is not resumed', () => {
    const { network, link, sender, listener } = call('east', 'hub');
    listener.set({ subscribe: [] });
    network.run(1000);
    link(EAST, KEYS);
    network.run(5000);
    expect(sender.heard).toEqual(['PAUSE 0']);
  });

  test('a sender is paused after all, if its receiver has left meanwhile', () => {
    const { network, link, sender, listener } = call('east', 'hub');
    link(EAST, KEYS);
    listener.leave();
    network.run(4000);
    expect(sender.heard).toEqual(['PAUSE 0']);
  });

  test('a receiver that is back can pause the sender at once', () => {
    const { network, link, sender, listener } = call('east', 'hub');
    link(EAST, KEYS);
    network.run(200);
    listener.set({ subscribe: [] });
    network.run(200);
    expect(sender.heard).toEqual(['PAUSE 0']);
  });
});
