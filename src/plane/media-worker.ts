import type { Reading } from '../base/meter.ts';
import type { Capabilities, HostArguments, HostMethod, HostResult, WorkerSetup } from './messages.ts';
import { sumReadings } from './readings.ts';
import { Thread, type ThreadListener, WorkerDown } from './thread.ts';

/** The first replacement starts at once; the wait then doubles between these, in ms. */
const BACKOFF = { first: 250, longest: 30_000 };
/** A thread that lived this long was not part of a crash loop. */
const STABLE_AFTER = 60_000;

export interface WorkerListener extends ThreadListener {
  /** `delay` is the wait before the replacement starts, in ms. */
  onCrash(worker: MediaWorker, cause: Error, delay: number): void;
  /**
   * An empty thread has taken the worker's place. Calls made before this returns reach it ahead of any
   * other, so they find their old ports free. The worker is ready when the promise resolves.
   */
  onReplaced(worker: MediaWorker): Promise<void>;
  /** `worker.overloaded` has changed. */
  onOverload(worker: MediaWorker): void;
}

/** A place for rooms, with its own ports. It outlives the threads that serve it. */
export class MediaWorker {
  ready = false;
  crashes = 0;
  /** How busy it was at the last sample, from 0 to 1. */
  load = 0;
  /** Whether it was past capacity at the last sample. */
  overloaded = false;

  private thread: Thread | undefined;
  /** `thread`, once it takes calls. */
  private serving: Thread | undefined;
  /** What dead threads had counted, so that counters never fall. */
  private inherited: Reading[] = [];
  private crashesInARow = 0;
  private restart: NodeJS.Timeout | undefined;
  private stopped = false;

  constructor(
    readonly index: number,
    private readonly setup: WorkerSetup,
    private readonly listener: WorkerListener,
  ) {}

  /** A failure here is the caller's to report: only a thread that once ran is replaced. */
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

  async read(): Promise<Reading[]> {
    await this.serving?.refresh();
    return [...this.inherited, ...(this.thread?.readings ?? [])];
  }

  /** Call each second. */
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
