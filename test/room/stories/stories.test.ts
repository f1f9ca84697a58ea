import { expect, test } from 'vitest';
import { EFFORT, SEED } from '../../support/properties.ts';
import { play } from './story.ts';

const SEEDS = Array.from({ length: 2 * EFFORT }, (_, index) => SEED + 6 * index);
const cases = (...modes) => modes.flatMap((mode) => SEEDS.map((seed) => [mode, 'audio', seed]));

function playWithoutFaults(setting) {
  const { faults, events, transcript } = play(setting);
  expect(faults, `after:\n${events.join('\n')}\n`).toEqual([]);
  expect(transcript.join()).toContain('hears');
  return transcript;
}

test.each(cases('translator', 'sfu'))(
  'a %s room keeps its promises in %s story %i, on one relay and on three',
  (mode, kind, seed) => {
    const single = playWithoutFaults({ mode, kind, seed, spread: false });
    expect(playWithoutFaults({ mode, kind, seed, spread: true })).toEqual(single);
  },
);

test.each(cases('mixer'))('a %s room keeps its promises in %s story %i', (mode, kind, seed) => {
  playWithoutFaults({ mode, kind, seed, spread: false });
});
