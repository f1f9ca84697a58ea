import { expect, it } from 'vitest';
import { requirePeer } from '../support/peers.ts';

it('names a missing peer and its install line', () => {
  expect(() => requirePeer('promtool', '')).toThrow(/needs promtool.*apt-get install prometheus$/);
});
