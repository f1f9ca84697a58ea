// The entry point of a media thread. It opens the network and the `RoomHost`, and answers the main thread's
// requests.
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { counter, Meter } from '../base/meter.ts';
import { Refusal } from '../base/refusal.ts';
import { promptThread } from '../native/thread-priority.ts';
import { openNetwork } from '../transport/udp/network.ts';
import { Checkpoints } from './checkpoints.ts';
import { openHost } from './host.ts';
import { LoadSampler } from './load.ts';
import type { Capabilities, HostMethod, Report, Request, WorkerSetup } from './messages.ts';
import { ReadingPacker } from './readings.ts';

const ERRORS = counter('weir_worker_errors_total', 'Exceptions that a packet handler or a timer threw.');

/**
 * The shortest time between two logged errors, in ms, because a bug may throw for every packet. All of them
 * are counted.
 */
const ERROR_REPORT_INTERVAL = 1000;
const LOAD_INTERVAL = 1000;
/** Packets kept for retransmission and pacing: a second of 500 Mbit/s. Untouched pages cost nothing. */
const PACKET_STORE_BYTES = 64 * 1024 * 1024;

const main = parentPort as MessagePort;
const setup = workerData as WorkerSetup;
const meter = new Meter();
const numbers = new ReadingPacker(meter);
const batch: Report[] = [];
const checkpoints = new Checkpoints(report);
let lastErrorReport = Number.NEGATIVE_INFINITY;

const network = openNetwork({
  ...setup.network,
  storeBytes: PACKET_STORE_BYTES,
  leads: true,
  meter,
  onError,
});
if (network.native) promptThread();
const host = openHost(network, meter, setup, {
  emit: (event) => report({ type: 'event', event }),
  checkpointDue: (room, leg, checkpoint) => checkpoints.due(room, leg, checkpoint),
  legEnded: (room, leg, reason, detail) =>
    report({ type: 'leg-ended', ending: { room, leg, reason, detail } }),
});

main.on('message', (requests: Request[]) => {
  for (const request of requests) serve(request);
});

function serve(request: Request): void {
  if (request.type === 'call') answer(call(request.id, request.method, request.args));
  else if (request.type === 'checkpoint-stored')
    network.run(() => checkpoints.settle(request.id, request.confirmed));
  else if (request.type === 'adopt') network.tcp.adopt(request.connection);
  else if (request.type === 'read') report({ type: 'readings', numbers: numbers.read() });
  else stop();
}

const sampler = new LoadSampler(meter, network);
const loadTimer = setInterval(reviewLoad, LOAD_INTERVAL);

// This runs after an uncaught exception too, so a crash loses no event and no count.
process.on('exit', () => {
  batch.push({ type: 'readings', numbers: numbers.read() });
  flush();
});

const { fallbackReason: reason } = network;
const capabilities: Capabilities = reason === undefined ? { native: true } : { native: false, reason };
report({ type: 'ready', capabilities, layout: numbers.layout });

function call(id: number, method: HostMethod, args: unknown[]): Report {
  try {
    return { type: 'result', id, value: network.run(() => Reflect.apply(host[method], host, args)) };
  } catch (error) {
    if (error instanceof Refusal) return { type: 'refusal', id, kind: error.kind, message: error.message };
    return { type: 'fault', id, error };
  }
}

/**
 * Posts a call's result after the checkpoints that the call changed, so that the caller can wait until those
 * are stored.
 */
function answer(result: Report): void {
  checkpoints.take();
  report(result);
}

function reviewLoad(): void {
  const load = sampler.sample();
  const overloaded = setup.overloadProtection && network.run(() => host.noteLoad(load));
  report({ type: 'load', utilisation: load.utilisation, overloaded });
}

function stop(): void {
  clearInterval(loadTimer);
  network.run(() => host.close());
  network.close();
  flush();
  main.close();
}

function onError(error: unknown): void {
  meter.count(ERRORS);
  if (performance.now() - lastErrorReport < ERROR_REPORT_INTERVAL) return;
  lastErrorReport = performance.now();
  report({ type: 'error', error });
}

/**
 * Queues a report. One message is posted for each turn of the event loop, after that turn's packets have been
 * sent.
 */
function report(item: Report): void {
  if (batch.push(item) === 1) setImmediate(flush);
}

function flush(): void {
  if (batch.length > 0) main.postMessage(batch.splice(0));
}
