// Whether the control plane's work holds up running calls.
import { setTimeout as sleep } from 'node:timers/promises';
import { type Options, rooms, type Server } from '../model.ts';
import weir from '../peers/weir.ts';
import { judge, printTable } from '../report.ts';
import { interleave } from '../trials.ts';
import calls from '../workloads/calls.ts';

/** No packet may be held until the next is due. */
const MAX_GAP_MS = 2 * calls.traffic.interval;
const SCRAPE_INTERVAL_MS = 100;
/** 1,000 legs, on ports above those of the calls. */
const NEW_ROOMS = rooms(200, Array(10).fill('sendrecv')).slice(100);

async function createLegs(server: Server): Promise<void> {
  for (const [i, members] of NEW_ROOMS.entries()) await server.connect(`new${i}`, members, calls);
}

export default async function stall({ runs, warmUp, seconds = 9 }: Options) {
  const creations: number[] = [];
  async function create(server: Server) {
    const start = performance.now();
    await createLegs(server);
    creations.push((performance.now() - start) / 1000);
  }
  async function scrape(server: Server) {
    for (const end = performance.now() + 1000 * seconds; performance.now() < end; ) {
      await Promise.all([server.scrape?.(), sleep(SCRAPE_INTERVAL_MS)]);
    }
  }
  const trials = [
    { name: 'undisturbed' },
    { name: 'creating 1,000 legs', meanwhile: create },
    { name: 'scraping, 1,400 legs', prepare: createLegs, meanwhile: scrape },
  ].map((trial) => ({ ...trial, peer: weir, workload: calls }));

  const results = await interleave(trials, runs, warmUp, seconds);
  printTable(
    results.map((row) => ({
      stall: row.name,
      'longest gap of each run, ms': row.longestGaps.map((gap) => (gap / 1000).toFixed(1)).join(' '),
      'p99 µs': row.p99.toFixed(0),
      lost: `${row.lost}`,
      'late p99 µs': row.late.toFixed(0),
    })),
  );
  console.log(`Creating the legs took ${creations.map((time) => time.toFixed(1)).join(', ')} s.`);
  return judge(results, [
    Math.max(...creations) > seconds && 'creating the legs outlasted the measurement: raise --seconds',
    ...results.map(
      (row) =>
        Math.max(...row.longestGaps) > 1000 * MAX_GAP_MS && `${row.name}: a gap of over ${MAX_GAP_MS} ms`,
    ),
  ]);
}
