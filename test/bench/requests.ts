// npm run bench:requests -- [pattern]. See docs/limits.md.
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { startNgServer } from '../support/ng.ts';
import { scratch, WORST_CASES } from './worst-requests.ts';

/** In ms of the control thread's CPU. */
const TARGET = 50;
const ROUNDS = 4;

/** The CPU time of each of a process's threads, in ms. */
const threadTimes = (pid: number) =>
  new Map(
    readdirSync(`/proc/${pid}/task`).map((thread) => [
      Number(thread),
      Number(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8').split(' ')[0]) / 1e6,
    ]),
  );

/** The control thread's time, and that of the busiest other thread, which is the media worker or a compiler. */
async function measure(pid: number, send: () => Promise<unknown>) {
  await sleep(50);
  const before = threadTimes(pid);
  const outcome = await send();
  await sleep(20);
  const spent = [...threadTimes(pid)].map(([thread, time]) => [thread, time - (before.get(thread) ?? 0)]);
  const others = spent.filter(([thread]) => thread !== pid).map(([, time]) => time);
  return { outcome, control: spent.find(([thread]) => thread === pid)[1], other: Math.max(...others) };
}

const pattern = new RegExp(process.argv[2] ?? '');
const folder = scratch();
const weir = await startNgServer({ args: [`--state=${folder.path}`, '--log-level=error'], ports: 2000 });
let misses = 0;
try {
  console.log('  first  median   other  request');
  for (const [name, prepare] of Object.entries(WORST_CASES)) {
    if (!pattern.test(name)) continue;
    const rounds = [];
    for (let round = 0; round < ROUNDS; round++) {
      rounds.push(await measure(weir.child.pid, await prepare(weir)));
      for (const { id } of (await weir.get('/v1/rooms')).items) await weir.delete(`/v1/rooms/${id}`);
    }
    const median = (key: string) => rounds.slice(1).sort((a, b) => a[key] - b[key])[(ROUNDS >> 1) - 1][key];
    const figures = [rounds[0].control, median('control'), median('other')];
    if (Math.max(figures[0], figures[1]) > TARGET) misses++;
    console.log(`${figures.map((ms) => ms.toFixed(0).padStart(7)).join(' ')}  ${name}: ${rounds[0].outcome}`);
  }
} finally {
  await weir.stop('SIGKILL');
  folder.remove();
}
console.log(`${misses} over ${TARGET} ms`);
process.exit(misses > 0 ? 1 : 0);
