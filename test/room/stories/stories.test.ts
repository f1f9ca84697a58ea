import { expect, test } from 'vitest';
import { EFFORT, SEED } from '../../support/properties.ts';
import { play } from './story.ts';

const SEEDS = Array.from({ length: 3 * EFFORT }, (_, index) => SEED + 6 * index);
const cases = (...modes) => modes.flatMap((mode) => SEEDS.map((seed) => [mode, seed]));

function playWithoutFaults(options) {
  const { faults, events, transcript } = play(options);
  expect(faults, `after:\n${events.join('\n')}\n`).toEqual([]);
  expect(transcript.join()).toContain('hears');
  return transcript;
}

test.each(cases('translator', 'sfu'))(
  'a %s room keeps its promises in story %i, on one relay and on three',
  (mode, seed) => {
    const single = playWithoutFaults({ mode, seed, spread: false });
    expect(playWithoutFaults({ mode, seed, spread: true })).toEqual(single);
  },
);

test.each(cases('mixer'))('a %s room keeps its promises in story %i', (mode, seed) => {
  playWithoutFaults({ mode, seed, spread: false });
});
