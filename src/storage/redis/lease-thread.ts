// The thread of `LeaseKeeper`. It contacts Redis only while the control thread is late with its own renewal.
import { workerData } from 'node:worker_threads';
import type { LeaseThreadData } from './lease-keeper.ts';
import { RedisStore } from './store.ts';

/** In ms. */
const CHECK_INTERVAL = 500;
const LATE = 1500;
/** A control thread that has not run for this long, in ms, counts as hung, and its lease is left to end. */
const HUNG = 30_000;

const { url, node, shared } = workerData as LeaseThreadData;

setInterval(() => {
  const epoch = Number(Atomics.load(shared, 0));
  const silence = Number(process.hrtime.bigint() - Atomics.load(shared, 1)) / 1e6;
  if (epoch === 0 || silence < LATE || silence > HUNG) return;
  // The control thread reports a failure of Redis itself, once it runs again.
  new RedisStore(url, node).renewOnce(epoch).catch(() => {});
}, CHECK_INTERVAL);
