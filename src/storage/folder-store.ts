import { readFileSync } from 'node:fs';
import { readdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { makePrivateFolder, replaceFile, syncFolder, UNFINISHED } from './files.ts';
import { lockFolder } from './folder-lock.ts';
import type { Changes, StateStore } from './store.ts';

const RECORD = '.weir';

/** A file for each record. With no log to replay, damage can lose a record but never bring an older one back. */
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
    // Every write ends before a failure is told, so that none can overtake its retry.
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
