import { readFile, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { replaceFile, syncFolder } from './files.ts';

/**
 * A local file that lists the records which were deleted while the store was down. If the server ends before
 * the store returns, the next one reads it, and does not restore them.
 */
export class DeletionJournal {
  /** Maps a record's key to the time of its deletion, in ms since the epoch. */
  private deletions = new Map<string, number>();
  private last: Promise<unknown> = Promise.resolve();

  constructor(private readonly path: string) {}

  async read(): Promise<void> {
    this.deletions = await readFile(this.path, 'utf8')
      .then((text) => new Map<string, number>(JSON.parse(text)))
      .catch(() => new Map());
  }

  /** Whether a record was deleted. One that was saved later is a new room or leg with the same id. */
  covers(key: string, savedAt: number): boolean {
    return savedAt <= (this.deletions.get(key) ?? Number.NEGATIVE_INFINITY);
  }

  add(key: string, deletedAt: number): Promise<void> {
    this.deletions.set(key, deletedAt);
    return this.enqueue(async () => {
      await replaceFile(this.path, JSON.stringify([...this.deletions]));
      await syncFolder(dirname(this.path));
    });
  }

  /** Call once the store has every deletion. A file that cannot be removed does no harm. */
  clear(): void {
    if (this.deletions.size === 0) return;
    this.deletions.clear();
    void this.enqueue(() => rm(this.path, { force: true })).catch(() => {});
  }

  private enqueue(task: () => Promise<void>): Promise<void> {
    const result = this.last.then(task);
    this.last = result.catch(() => {});
    return result;
  }
}
