import { describe, expect, test } from 'vitest';
import { EFFORT, SEED } from '../../support/properties.ts';
import { play } from './story.ts';

const SEEDS = Array.from({ length: EFFORT }, (_, index) => SEED + 6 * index);

function playWithoutFaults(setting) {
  const { faults, events, transcript } = play(setting);
  expect(faults, `after:\n${events.join('\n')}\n`).toEqual([]);
  expect(transcript.join()).toContain('hears');
  return transcript;
}

/** A mixer stays on one relay. Any other room must be the same on three. */
function playEachWay(setting) {
  const single = playWithoutFaults({ ...setting, spread: false });
  if (setting.mode !== 'mixer') expect(playWithoutFaults({ ...setting, spread: true })).toEqual(single);
}

describe.each(['translator', 'sfu', 'mixer'])('a %s room keeps its promises', (mode) => {
  test.each(SEEDS)('in audio story %i', (seed) => playEachWay({ mode, kind: 'audio', seed }));
  test.each(SEEDS)('in video story %i', (seed) => playEachWay({ mode, kind: 'video', seed: seed + 1 }));

  test('through holds and restarts after its SRTP rollover counts have risen', () => {
    const plot = ['rush', 'rush', 'holdAll', 'restart', 'retrieve', 'pauseAll', 'crash', 'retrieve'];
    const story = play({ mode, kind: 'video', seed: SEED, plot, traits: { secure: true, dialect: 'none' } });
    expect(story.faults).toEqual([]);
    const streams = story.endpoints.flatMap(({ observer }) => [...observer.streams.values()]);
    expect(streams.filter(({ highest }) => highest > 0xffff).length).toBeGreaterThan(1);
  });
});

test('a translator room keeps its promises while it transcodes', () => {
  const plot = [
    'holdAll',
    'retrieve',
    'restart',
    'pauseAll',
    'holdAll',
    'restart',
    'retrieve',
    'lose',
    'crash',
  ];
  playEachWay({ mode: 'translator', kind: 'audio', seed: SEED, plot, traits: { oneLaw: true } });
});

test('a mixer room shows another video after a restart, if its first choice has paused by itself', () => {
  playWithoutFaults({ mode: 'mixer', kind: 'video', seed: 29, plot: Array(9).fill(undefined) });
});

test('a mixer room waits for the key frame of a source that it first shows after a restart', () => {
  playWithoutFaults({ mode: 'mixer', kind: 'video', seed: 1_800_007, plot: Array(2).fill(undefined) });
});

test("a translator's SRs count only what was sent where a route begins paused, and so outlast a crash", () => {
  playWithoutFaults({ mode: 'translator', kind: 'audio', seed: 1_700_012 });
});

test.each([
  ["Weir's ECN counts stood in for a receiver's before a restart", 12, false],
  ['a receiver reports on packets from before the crash of its relay', 28, true],
  ['ECN recovers after more repacketised packets than Weir remembers', 910_015, true],
])('a translator room keeps its promises where %s', (_name, seed, spread) => {
  playWithoutFaults({ mode: 'translator', kind: 'audio', seed, spread, plot: Array(12).fill(undefined) });
});
