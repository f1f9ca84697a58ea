import { readFileSync } from 'node:fs';
import { readdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { makePrivateFolder, replaceFile, syncFolder, UNFINISHED } from '../files.ts';
import type { Changes, StateStore } from '../store.ts';
import { lockFolder } from './lock.ts';

const RECORD = '.weir';

/**
 * Stores each record in a file of its own. There is no log to replay, so damage can lose a record but cannot
 * bring back an older version of it.
 */
export class FolderStore implements StateStore {
  readonly lineage = 'folder';
  private unlock: (() => Promise<void>) | undefined;

  constructor(private readonly path: string) {}

  async open(): Promise<Map<string, string>> {
    await makePrivateFolder(this.path);
    this.unlock = await lockFolder(this.path);
    for (const name of await readdir(this.path)) {
      if (name.endsWith(RECORD + UNFINISHED)) await rm(join(this.path, name));
    }
    return new Map((await this.reopen()).map((key) => [key, readFileSync(this.fileOf(key), 'utf8')]));
  }

  async reopen(): Promise<string[]> {
    const names = await readdir(this.path);
    return names.flatMap((name) => (name.endsWith(RECORD) ? name.slice(0, -RECORD.length) : []));
  }

  async write(changes: Changes): Promise<void> {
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
    await this.unlock?.();
    this.unlock = undefined;
  }

  private fileOf(key: string): string {
    return join(this.path, key + RECORD);
  }
}
