import { describe, expect, test } from 'vitest';
import { pcmu, SimRoom, vp8 } from '../support/sim-room.ts';
import { camera, readVp8, steps } from '../support/sim-video.ts';

const STRAINED = { utilisation: 1, behind: true };
const CALM = { utilisation: 0.3, behind: false };
const both = () => ['a=group:BUNDLE a v', pcmu('mid:a'), vp8('mid:v')];

function call(mode = 'translator') {
  const room = new SimRoom({ mode });
  const [alice, bob] = [room.join('alice', both()), room.join('bob', both())];
  alice.stream({ ssrc: 1 });
  camera(alice, { ssrc: 2 });
  /** Returns whether the worker is overloaded at the end. */
  const endure = (seconds, load) =>
    Array.from({ length: seconds }, () => {
      room.run(1000);
      return room.rooms.noteLoad(load);
    }).at(-1);
  const got = (payloadType) => bob.rtp.filter((packet) => packet.payloadType === payloadType);
  return { room, alice, bob, endure, got };
}

describe.each(['translator', 'sfu', 'mixer'])('%s', (mode) => {
  test('overload stops video and spares audio; video returns by itself, with a key frame and no gap', () => {
    const { room, endure, got } = call(mode);
    expect(endure(5, STRAINED)).toBe(true);
    room.run();
    const before = got(96).length;
    expect(endure(4, CALM)).toBe(true);
    expect(got(96)).toHaveLength(before);
    expect([room.metric('weir_overloaded_workers'), room.metric('weir_shed_legs')]).toEqual([1, 1]);

    expect(endure(3, CALM)).toBe(false);
    expect(got(96).length - before).toBeGreaterThan(90);
    expect(readVp8(got(96)[before]).key).toBe(true);
    for (const type of [0, 96]) expect(steps(got(type).map(({ sequence }) => sequence))).toEqual([1]);
    expect(got(0).length).toBeGreaterThan(595);
    expect([room.metric('weir_overloaded_workers'), room.metric('weir_shed_legs')]).toEqual([0, 0]);
    expect(room.events.filter(({ type }) => type.startsWith('video.'))).toMatchObject([
      { type: 'video.shed', leg: 'alice' },
      { type: 'video.restored', leg: 'alice' },
    ]);
  });
});

test('a short stall, a full core that keeps up, and lateness on an idle core are not overload', () => {
  const { room, endure } = call();
  for (let round = 0; round < 3; round++)
    expect([endure(4, STRAINED), endure(1, CALM)]).toEqual([false, false]);
  expect(endure(20, { utilisation: 1, behind: false })).toBe(false);
  expect(endure(20, { utilisation: 0.5, behind: true })).toBe(false);
  expect(room.eventsOf('video.shed')).toEqual([]);
});

test('the costliest sender is shed first, and the next only if that was not enough', () => {
  const { room, bob, endure } = call();
  bob.stream({ ssrc: 3, payloadType: 96, interval: 2 });
  const shed = () => room.eventsOf('video.shed').map(({ leg }) => leg);
  endure(5, STRAINED);
  expect(endure(10, { utilisation: 0.9, behind: false })).toBe(true);
  expect(shed()).toEqual(['bob']);
  endure(2, STRAINED);
  expect(shed()).toEqual(['bob', 'alice']);
});

test('video that brings the overload back waits twice as long', () => {
  const { room, endure } = call();
  for (const wait of [5, 10, 20]) {
    endure(wait === 5 ? 5 : 2, STRAINED);
    endure(wait - 1, CALM);
    expect(room.metric('weir_shed_legs')).toBe(1);
    endure(1, CALM);
    expect(room.metric('weir_shed_legs')).toBe(0);
  }
});

test('a leg that leaves while shed is forgotten', () => {
  const { room, alice, endure } = call();
  endure(5, STRAINED);
  alice.leave();
  expect(endure(5, CALM)).toBe(false);
  expect([room.metric('weir_shed_legs'), room.eventsOf('video.restored')]).toEqual([0, []]);
});
