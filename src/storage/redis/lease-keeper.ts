import { Worker } from 'node:worker_threads';

/** What the control thread shares with the lease thread. */
export interface LeaseThreadData {
  url: string;
  node: string;
  /**
   * The epoch of the lease to keep, or 0 before it is taken; and when the control thread last ran, in ns of
   * `hrtime`.
   */
  shared: BigInt64Array;
}

/**
 * Keeps a node's lease while its control thread is too busy to renew it. Media runs on other threads, so the
 * node's calls are healthy, and another node that took its rooms or dropped its relays would end them.
 */
export class LeaseKeeper {
  private readonly shared = new BigInt64Array(new SharedArrayBuffer(16));
  private thread: Worker | undefined;

  constructor(
    private readonly url: string,
    private readonly node: string,
  ) {}

  start(): void {
    const workerData: LeaseThreadData = { url: this.url, node: this.node, shared: this.shared };
    // A thread that inherits --input-type from an embedding program refuses to load a file.
    this.thread = new Worker(new URL('./lease-thread.js', import.meta.url), { workerData, execArgv: [] });
    this.thread.on('error', (error) => process.emitWarning(`The lease thread failed: ${error.message}`));
    this.thread.unref();
  }

  /** Tells the lease thread that the control thread is running, and under which epoch it holds its lease. */
  heartbeat(epoch: number): void {
    Atomics.store(this.shared, 0, BigInt(epoch));
    Atomics.store(this.shared, 1, process.hrtime.bigint());
  }

  async stop(): Promise<void> {
    await this.thread?.terminate();
  }
}
