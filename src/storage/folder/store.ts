import { readFileSync } from 'node:fs';
import { readdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { makePrivateFolder, replaceFile, syncFolder, UNFINISHED } from '../files.ts';
import type { Changes, StateStore } from '../store.ts';
import { type FolderLock, lockFolder } from './lock.ts';

const RECORD = '.weir';

/**
 * Stores each record in a file of its own. There is no log to replay, so damage can lose a record but cannot
 * bring back an older version of it.
 */
export class FolderStore implements StateStore {
  readonly lineage = 'folder';
  private lock: FolderLock | undefined;

  constructor(private readonly path: string) {}

  /** A path to the folder that was last written, which may have been moved since. */
  get lockedPath(): string {
    return this.lock?.folder ?? this.path;
  }

  async open(): Promise<Map<string, string>> {
    await makePrivateFolder(this.path);
    this.lock = await lockFolder(this.path);
    for (const name of await readdir(this.path)) {
      if (name.endsWith(RECORD + UNFINISHED)) await rm(join(this.path, name));
    }
    return new Map((await this.reopen()).map((key) => [key, readFileSync(this.fileOf(key), 'utf8')]));
  }

  async reopen(): Promise<string[]> {
    await this.relock();
    const names = await readdir(this.path);
    return names.flatMap((name) => (name.endsWith(RECORD) ? name.slice(0, -RECORD.length) : []));
  }

  async write(changes: Changes): Promise<void> {
    // Another folder at the same path may hold old records or none, so all must be written again.
    if (!(await this.lock?.isInPlace())) throw new Error(`the folder ${this.path} was removed or replaced`);
    // All writes finish before a failure is reported, so that a slow one cannot overwrite its own retry.
    const outcomes = await Promise.allSettled(
      [...changes].map(([key, text]) =>
        text === undefined ? rm(this.fileOf(key), { force: true }) : replaceFile(this.fileOf(key), text),
      ),
    );
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
    await syncFolder(this.path);
  }

  async setAside(key: string): Promise<string> {
    const folder = join(this.path, 'damaged');
    const place = join(folder, `${key}.${Date.now()}`);
    await makePrivateFolder(folder);
    await rename(this.fileOf(key), place);
    return place;
  }

  async close(): Promise<void> {
    await this.lock?.release();
    this.lock = undefined;
  }

  /**
   * Locks whichever folder is now at the path. One that was deleted is made again; one that is away is waited
   * for.
   */
  private async relock(): Promise<void> {
    const old = this.lock;
    if (!old || (await old.isInPlace())) return;
    if (await old.isFolderDeleted()) await makePrivateFolder(this.path);
    this.lock = await lockFolder(this.path);
    await old.release();
  }

  private fileOf(key: string): string {
    return join(this.path, key + RECORD);
  }
}
