import { setTimeout as sleep } from 'node:timers/promises';
import { Refusal } from '../base/refusal.ts';
import type { RecordFormat, StoredRecord } from './format.ts';
import type { StateStore } from './store.ts';

/** The most records in one write. This limits open files, and the time spent encoding in one turn. */
const BATCH = 128;
/** The wait before a failed store is tried again, in ms. */
const RETRY_DELAY = 250;
/** The most causes that are told of one outage, as a message may differ each time. */
const MAX_CAUSES = 4;

export interface WriterListener {
  /** Called when the store fails, and again for each other cause that keeps it down. */
  onDown(cause: Error): void;
  /** Called when the store holds every record again. */
  onUp(): void;
}

interface Waiter {
  /** The value that `written` must reach. */
  position: number;
  resolve(): void;
  reject(refusal: Refusal): void;
}

/**
 * Keeps the records in memory and writes their changes to a store in batches. After a failure it writes every
 * record again.
 */
export class Writer {
  readonly records = new Map<string, StoredRecord>();
  readonly counts = { writes: 0, failures: 0 };
  /** The cause of the current outage; undefined while the store is up. */
  failure: Error | undefined;
  closed = false;
  /** The keys that have unwritten changes, in the order of their first change. */
  private readonly dirty = new Set<string>();
  private queued = 0;
  private written = 0;
  private waiters: Waiter[] = [];
  private running: Promise<void> | undefined;
  private mustReopen = false;
  /** The causes of the current outage that the listener has been told. */
  private readonly causes = new Set<string>();

  constructor(
    private readonly store: StateStore,
    private readonly format: RecordFormat,
    private readonly listener: WriterListener,
  ) {}

  /**
   * Sets a record, or deletes it if `value` is undefined. The caller must not mutate the value afterwards.
   */
  set(key: string, value: unknown): void {
    if (this.closed) return;
    if (value !== undefined) this.records.set(key, { savedAt: Date.now(), value });
    else if (!this.records.delete(key)) return;
    this.rewrite(key);
  }

  /** Writes a record again as it is, with its old time. */
  rewrite(key: string): void {
    this.mark(key);
    this.running ??= this.run();
  }

  /** Throws a `Refusal` while the store is down. */
  check(): void {
    if (this.closed) throw new Refusal('exhausted', 'Weir is shutting down.');
    if (this.failure) throw refusalFor(this.failure);
  }

  /** Resolves once all that was set so far is durable. Rejects with a `Refusal` if the store is down. */
  async flushed(): Promise<void> {
    this.check();
    if (this.written === this.queued) return;
    await new Promise<void>((resolve, reject) =>
      this.waiters.push({ position: this.queued, resolve, reject }),
    );
  }

  fail(cause: Error): void {
    const { causes } = this;
    if (!this.failure) causes.clear();
    this.failure = cause;
    this.mustReopen = true;
    this.counts.failures++;
    for (const { reject } of this.waiters.splice(0)) reject(refusalFor(cause));
    const name = (cause as NodeJS.ErrnoException).code ?? cause.message;
    if (!causes.has(name) && causes.size < MAX_CAUSES) {
      causes.add(name);
      this.listener.onDown(cause);
    }
    this.running ??= this.run();
  }

  /** Writes the remaining changes, unless the store is down. */
  async close(): Promise<void> {
    this.closed = true;
    await this.running;
  }

  private mark(key: string): void {
    if (!this.dirty.has(key)) this.queued++;
    this.dirty.add(key);
  }

  private async run(): Promise<void> {
    // Waiting a microtask puts the changes of one turn into one batch.
    await Promise.resolve();
    while (this.mustReopen ? !this.closed : this.dirty.size > 0) {
      try {
        await (this.mustReopen ? this.reopen() : this.writeBatch());
      } catch (error) {
        this.fail(error as Error);
      }
      if (this.failure && !this.mustReopen && this.dirty.size === 0) {
        this.failure = undefined;
        this.listener.onUp();
      }
    }
    this.running = undefined;
  }

  /**
   * Marks every key for writing, because a store that failed may have lost writes, or applied one that timed
   * out.
   */
  private async reopen(): Promise<void> {
    await sleep(RETRY_DELAY);
    this.mustReopen = false;
    for (const key of [...(await this.store.reopen()), ...this.records.keys()]) this.mark(key);
  }

  private async writeBatch(): Promise<void> {
    const changes = new Map<string, string | undefined>();
    for (const key of this.dirty) {
      const record = this.records.get(key);
      changes.set(key, record && (this.store.keepsNothing ? '' : this.format.write(key, record)));
      this.dirty.delete(key);
      if (changes.size === BATCH) break;
    }
    const position = this.queued - this.dirty.size;
    await this.store.write(changes);
    this.counts.writes += changes.size;
    this.written = position;
    while (this.waiters[0] && this.waiters[0].position <= position) this.waiters.shift()?.resolve();
  }
}

export function refusalFor(cause: Error): Refusal {
  return new Refusal(
    'exhausted',
    `The change cannot be stored: ${cause.message}. Calls go on; try again shortly.`,
  );
}
