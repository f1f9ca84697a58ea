import { setTimeout as sleep } from 'node:timers/promises';
import { Refusal } from '../base/refusal.ts';
import type { RecordFormat, StoredRecord } from './format.ts';
import type { StateStore } from './store.ts';

/** Records in one write. It bounds open files, and the time for which the thread encodes. */
const BATCH = 128;
/** In ms. */
const RETRY_DELAY = 250;

export interface WriterListener {
  onDown(cause: Error): void;
  /** The store holds everything again. */
  onUp(): void;
}

interface Waiter {
  /** How many keys must have been written, counting from the start. */
  position: number;
  resolve(): void;
  reject(refusal: Refusal): void;
}

/** Holds what a store should hold, and brings the store up to it: in batches, and in full after a failure. */
export class Writer {
  readonly records = new Map<string, StoredRecord>();
  readonly counts = { writes: 0, failures: 0 };
  /** Why the store cannot be written, while it cannot. */
  failure: Error | undefined;
  closed = false;
  /** In the order of their first change. */
  private readonly dirty = new Set<string>();
  private queued = 0;
  private written = 0;
  private waiters: Waiter[] = [];
  private running: Promise<void> | undefined;
  private mustReopen = false;

  constructor(
    private readonly store: StateStore,
    private readonly format: RecordFormat,
    private readonly listener: WriterListener,
  ) {}

  /** Undefined deletes. The value must not change afterwards. */
  set(key: string, value: unknown): void {
    if (this.closed) return;
    if (value !== undefined) this.records.set(key, { savedAt: Date.now(), value });
    else if (!this.records.delete(key)) return;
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
    const wasUp = !this.failure;
    this.failure = cause;
    this.mustReopen = true;
    this.counts.failures++;
    for (const { reject } of this.waiters.splice(0)) reject(refusalFor(cause));
    if (wasUp) this.listener.onDown(cause);
    this.running ??= this.run();
  }

  /** Writes what is left, unless the store is down. */
  async close(): Promise<void> {
    this.closed = true;
    await this.running;
  }

  private mark(key: string): void {
    if (!this.dirty.has(key)) this.queued++;
    this.dirty.add(key);
  }

  private async run(): Promise<void> {
    // Changes that are made together are written together.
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

  /** Nothing is assumed of a store that failed: it may have lost writes, or taken one that timed out. */
  private async reopen(): Promise<void> {
    await sleep(RETRY_DELAY);
    this.mustReopen = false;
    for (const key of [...(await this.store.reopen()), ...this.records.keys()]) this.mark(key);
  }

  private async writeBatch(): Promise<void> {
    const changes = new Map<string, string | undefined>();
    for (const key of this.dirty) {
      const record = this.records.get(key);
      changes.set(key, record && this.format.write(key, record));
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
