import type { Reading } from '../base/meter.ts';
import type { AcceptedConnection } from '../transport/tcp/connections.ts';
import type { Capabilities, HostArguments, HostMethod, HostResult, WorkerSetup } from './messages.ts';
import { sumReadings } from './readings.ts';
import { Thread, type ThreadListener, WorkerDown } from './thread.ts';

/**
 * The wait before a crashed thread is replaced, in ms. There is none after a first crash, and it then doubles
 * from `first` to `longest`.
 */
const BACKOFF = { first: 250, longest: 30_000 };
/** A crash after this many ms of life counts as a first one. */
const STABLE_AFTER = 60_000;

export interface WorkerListener extends ThreadListener {
  /** Called when a worker's thread has crashed. `delay` is the wait before its replacement starts, in ms. */
  onCrash(worker: MediaWorker, cause: Error, delay: number): void;
  /**
   * Called when a new, empty thread has replaced a crashed one. Calls that are made before this returns reach
   * it ahead of any other, so restored legs find their old ports free. The worker is ready once the promise
   * resolves.
   */
  onReplaced(worker: MediaWorker): Promise<void>;
  /** Called when `worker.overloaded` has changed. */
  onOverload(worker: MediaWorker): void;
}

/**
 * A media worker as the main thread sees it. It has its own ports, runs rooms on a thread, and replaces that
 * thread if it crashes.
 */
export class MediaWorker {
  ready = false;
  crashes = 0;
  /** The share of its time that the worker was busy at the last sample. */
  load = 0;
  /** Whether the worker was past its capacity at the last sample. */
  overloaded = false;

  private thread: Thread | undefined;
  /** The same as `thread` once that is ready for calls, and undefined before. */
  private serving: Thread | undefined;
  /** The counts of the threads that have crashed. They are added in, so that counters never fall. */
  private inherited: Reading[] = [];
  private crashesInARow = 0;
  private restart: NodeJS.Timeout | undefined;
  private stopped = false;

  constructor(
    readonly index: number,
    private readonly setup: WorkerSetup,
    private readonly listener: WorkerListener,
  ) {}

  /**
   * Starts the first thread. A failure is the caller's to report, because only a thread that has run is
   * replaced.
   */
  async start(): Promise<Capabilities> {
    const thread = this.spawn();
    const capabilities = await thread.ready;
    this.supervise(thread);
    this.serving = thread;
    this.ready = true;
    return capabilities;
  }

  /** Calls a method of the worker's `RoomHost`. Calls run in the order that they were made. */
  call<Method extends HostMethod>(
    method: Method,
    ...args: HostArguments<Method>
  ): Promise<HostResult<Method>> {
    if (!this.serving) return Promise.reject(new WorkerDown());
    return this.serving.call(method, args) as Promise<HostResult<Method>>;
  }

  /** Hands the worker a TCP connection. Returns false, leaving it to the caller, while the worker is down. */
  adopt(connection: AcceptedConnection): boolean {
    this.serving?.adopt(connection);
    return this.serving !== undefined;
  }

  async read(): Promise<Reading[]> {
    await this.serving?.refresh();
    return [...this.inherited, ...(this.thread?.readings ?? [])];
  }

  /** Updates the load, and checks that the thread is alive. Call it once a second. */
  sample(): void {
    if (this.serving?.checkAlive() === false) {
      this.ready = false;
      this.serving = undefined;
    }
    this.load = this.serving?.load ?? 0;
    if (this.overloaded === (this.serving?.overloaded ?? false)) return;
    this.overloaded = !this.overloaded;
    this.listener.onOverload(this);
  }

  async stop(): Promise<void> {
    this.stopped = true;
    this.ready = false;
    this.serving = undefined;
    clearTimeout(this.restart);
    await this.thread?.stop();
  }

  private spawn(): Thread {
    this.thread = new Thread(this.setup, this.listener);
    return this.thread;
  }

  private supervise(thread: Thread): void {
    const born = performance.now();
    void thread.exited.then((cause) => {
      if (this.stopped) return;
      this.ready = false;
      this.thread = this.serving = undefined;
      const totals = thread.readings.filter(({ family }) => family.type !== 'gauge');
      this.inherited = sumReadings([...this.inherited, ...totals]);

      if (performance.now() - born > STABLE_AFTER) this.crashesInARow = 0;
      const earlier = this.crashesInARow++;
      const delay = earlier === 0 ? 0 : Math.min(BACKOFF.first * 2 ** (earlier - 1), BACKOFF.longest);
      this.crashes++;
      this.listener.onCrash(this, cause, delay);
      this.restart = setTimeout(() => void this.replace(), delay);
    });
  }

  private async replace(): Promise<void> {
    const thread = this.spawn();
    this.supervise(thread);
    // A thread that fails to start has exited, which `supervise` deals with.
    const started = await thread.ready.catch(() => undefined);
    if (!started || this.stopped || this.thread !== thread) return;
    this.serving = thread;
    await this.listener.onReplaced(this);
    if (this.serving === thread) this.ready = true;
  }
}
