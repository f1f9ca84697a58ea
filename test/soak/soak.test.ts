import { test } from 'vitest';
import { soakReal } from './real.ts';
import { checkSoak } from './verdict.ts';
import { soakVirtual } from './virtual.ts';

test.each(['translator', 'sfu', 'mixer'])('guests leave nothing behind in a %s room', (mode) =>
  checkSoak(soakVirtual(mode, 0.25)),
);

test('a real server returns to its baseline', async () => checkSoak(await soakReal(12)));
