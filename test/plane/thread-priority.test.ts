import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { startServer } from '../support/server.ts';

test('of all the threads that the command starts with, only media workers may interrupt another', async () => {
  const { child } = await startServer({ args: ['--workers=2'] });
  const [SCHED_OTHER, SCHED_BATCH] = ['0', '3'];
  const policies = readdirSync(`/proc/${child.pid}/task`).map(
    (thread) => readFileSync(`/proc/${child.pid}/task/${thread}/stat`, 'utf8').split(') ')[1].split(' ')[38],
  );
  expect(policies.filter((policy) => policy !== SCHED_BATCH)).toEqual([SCHED_OTHER, SCHED_OTHER]);
});
