import { readFile, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { makePrivateFolder, replaceFile, syncFolder } from './files.ts';

/**
 * A local file that lists the records which were deleted while the store was down. If the server ends before
 * the store returns, the next one reads it, and does not restore them.
 */
export class DeletionJournal {
  /** Maps a record's key to the time of its deletion, in ms since the epoch. */
  private readonly deletions = new Map<string, number>();
  private last: Promise<unknown> = Promise.resolve();
  private readonly paths: readonly string[];

  /** `spare` is written when `path` cannot be, as when that is in the very folder that is down. */
  constructor(
    private readonly path: string,
    private readonly spare?: string,
  ) {
    this.paths = spare === undefined ? [path] : [path, spare];
  }

  async read(): Promise<void> {
    for (const path of this.paths) {
      const entries = await readFile(path, 'utf8')
        .then((text) => new Map<string, number>(JSON.parse(text)))
        .catch(() => []);
      for (const [key, at] of entries) if (!this.covers(key, at)) this.deletions.set(key, at);
    }
  }

  /** Whether a record was deleted. One that was saved later is a new room or leg with the same id. */
  covers(key: string, savedAt: number): boolean {
    return savedAt <= (this.deletions.get(key) ?? Number.NEGATIVE_INFINITY);
  }

  add(key: string, deletedAt: number): Promise<void> {
    this.deletions.set(key, deletedAt);
    return this.enqueue(() =>
      this.write(this.path).catch(async (error: unknown) => {
        if (this.spare === undefined) throw error;
        await makePrivateFolder(dirname(this.spare));
        await this.write(this.spare);
      }),
    );
  }

  /** Call once the store has every deletion. A file that cannot be removed does no harm. */
  clear(): void {
    if (this.deletions.size === 0) return;
    this.deletions.clear();
    for (const path of this.paths) void this.enqueue(() => rm(path, { force: true })).catch(() => {});
  }

  private async write(path: string): Promise<void> {
    await replaceFile(path, JSON.stringify([...this.deletions]));
    await syncFolder(dirname(path));
  }

  private enqueue(task: () => Promise<void>): Promise<void> {
    const result = this.last.then(task);
    this.last = result.catch(() => {});
    return result;
  }
}
