import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import type { Reading } from '../base/meter.ts';
import { Refusal } from '../base/refusal.ts';
import type { MediaEvent } from '../room/events.ts';
import type { AcceptedConnection } from '../transport/tcp/connections.ts';
import type {
  Capabilities,
  HostMethod,
  LegCheckpoint,
  LegEnding,
  Report,
  Request,
  WorkerSetup,
} from './messages.ts';
import { readingsOf } from './readings.ts';

/** How long a busy or stuck thread may hold up a scrape, and a shutdown, in ms. */
const READ_TIMEOUT = 2000;
const STOP_TIMEOUT = 5000;
/**
 * A thread that is silent for this long has hung. The seconds are counted by `checkAlive` and not read from a
 * clock, so that a pause of the whole process does not count.
 */
const HUNG_AFTER_SECONDS = 10;

/**
 * The size of a worker's young generation. With V8's default of 48 MB, the objects of new legs pile up, and
 * moving them stops media for 10 ms.
 */
const YOUNG_GENERATION_MB = 6;

/** The most requests in one message. The worker reads no packet until it has carried them out. */
const MAX_BATCH = 16;

export interface ThreadListener {
  onMediaEvent(event: MediaEvent): void;
  onLegEnded(ending: LegEnding): void;
  /**
   * Stores a checkpoint. Resolves with true once no later worker can start from an older one, and never
   * rejects.
   */
  onCheckpoint(checkpoint: LegCheckpoint): Promise<boolean>;
  /** Called when a packet handler or a timer has thrown. The thread carries on. */
  onError(error: unknown): void;
}

/** The refusal for a call to a worker whose thread is being replaced. */
export class WorkerDown extends Refusal {
  constructor() {
    super('exhausted', "The room's media worker is restarting. Try again shortly.");
  }
}

/** The main thread's end of one worker thread, from its start to its exit. */
export class Thread {
  /** Resolves once the thread takes calls. Rejects with the cause if it exits first. */
  readonly ready: Promise<Capabilities>;
  /** Resolves with the cause of the thread's exit, once all its ports are closed. */
  readonly exited: Promise<Error>;
  /** The latest metrics that the thread has sent. */
  readings: Reading[] = [];
  /** The share of the last second that the thread was busy. */
  load = 0;
  overloaded = false;

  private readonly worker: Worker;
  private readonly calls = new Map<number, { resolve(value: unknown): void; reject(error: Error): void }>();
  private readonly outgoing: Request[] = [];
  private nextId = 0;
  private silentSeconds = 0;
  private cause: Error | undefined;
  private reading: Promise<void> | undefined;
  private onReady: ((capabilities: Capabilities) => void) | undefined;
  private onReadings: (() => void) | undefined;

  constructor(
    setup: WorkerSetup,
    private readonly listener: ThreadListener,
  ) {
    this.worker = new Worker(new URL('./worker.js', import.meta.url), {
      workerData: setup,
      resourceLimits: { maxYoungGenerationSizeMb: YOUNG_GENERATION_MB },
      // A worker that inherits --input-type from an embedding program refuses to load a file.
      execArgv: process.execArgv.some((flag) => flag.startsWith('--input-type')) ? [] : undefined,
    });
    this.worker.on('message', (reports: Report[]) => {
      this.silentSeconds = 0;
      for (const report of reports) this.receive(report);
    });
    this.exited = new Promise((resolve) => {
      this.worker.on('error', (error: unknown) => {
        this.cause ??= error instanceof Error ? error : new Error(String(error));
      });
      this.worker.once('exit', (code) => {
        resolve(this.cause ?? new Error(`The thread exited with code ${code}.`));
        this.abandonCalls();
      });
    });
    this.ready = new Promise((resolve, reject) => {
      this.onReady = resolve;
      void this.exited.then(reject);
    });
  }

  call(method: HostMethod, args: unknown[]): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const id = this.nextId++;
      this.post({ type: 'call', id, method, args });
      this.calls.set(id, { resolve, reject });
    });
  }

  adopt(connection: AcceptedConnection): void {
    this.post({ type: 'adopt', connection });
  }

  /** Brings `readings` up to date, unless the thread takes too long. */
  async refresh(): Promise<void> {
    await Promise.race([this.read(), sleep(READ_TIMEOUT, undefined, { ref: false })]);
  }

  /**
   * Call this once a second. It asks a silent thread for its metrics, and ends one that stays silent. Returns
   * false if it has ended the thread.
   */
  checkAlive(): boolean {
    if (++this.silentSeconds > 2) void this.read();
    if (this.silentSeconds <= HUNG_AFTER_SECONDS) return true;
    this.cause ??= new Error(`The thread hung for ${HUNG_AFTER_SECONDS} s.`);
    void this.worker.terminate();
    // A thread that is stuck in native code never exits, so its calls are rejected now.
    this.abandonCalls();
    return false;
  }

  async stop(): Promise<void> {
    this.post({ type: 'stop' });
    await Promise.race([this.exited, sleep(STOP_TIMEOUT, undefined, { ref: false })]);
    await this.worker.terminate();
  }

  private read(): Promise<void> {
    this.reading ??= new Promise((resolve) => {
      this.onReadings = resolve;
      this.post({ type: 'read' });
    });
    return this.reading;
  }

  private abandonCalls(): void {
    for (const call of this.calls.values()) call.reject(new WorkerDown());
    this.onReadings?.();
  }

  /** The requests of one turn of the event loop go in one message, as each message wakes the worker. */
  private post(request: Request): void {
    const waiting = this.outgoing.push(request);
    if (waiting === MAX_BATCH) this.flush();
    else if (waiting === 1) setImmediate(() => this.flush());
  }

  private flush(): void {
    if (this.outgoing.length > 0) this.worker.postMessage(this.outgoing.splice(0));
  }

  private receive(report: Report): void {
    switch (report.type) {
      case 'ready':
        this.readings = report.layout;
        this.onReady?.(report.capabilities);
        break;
      case 'result':
        this.calls.get(report.id)?.resolve(report.value);
        this.calls.delete(report.id);
        break;
      case 'refusal':
        this.calls.get(report.id)?.reject(new Refusal(report.kind, report.message));
        this.calls.delete(report.id);
        break;
      case 'fault':
        this.calls.get(report.id)?.reject(new Error('A media worker failed.', { cause: report.error }));
        this.calls.delete(report.id);
        break;
      case 'readings':
        this.readings = readingsOf(this.readings, report.numbers);
        this.reading = undefined;
        this.onReadings?.();
        break;
      case 'load':
        this.load = report.utilisation;
        this.overloaded = report.overloaded;
        break;
      case 'error':
        this.listener.onError(report.error);
        break;
      case 'event':
        this.listener.onMediaEvent(report.event);
        break;
      case 'checkpoint':
        void this.listener
          .onCheckpoint(report.checkpoint)
          .then((confirmed) => this.post({ type: 'checkpoint-stored', id: report.id, confirmed }));
        break;
      case 'leg-ended':
        this.listener.onLegEnded(report.ending);
        break;
    }
  }
}
