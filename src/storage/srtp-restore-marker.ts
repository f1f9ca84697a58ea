import { readFile, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { makePrivateFolder, replaceFile, syncFolder } from './files.ts';

/**
 * A local file that vouches for a store: while it exists, no SRTP index has been used that the store
 * does not have reserved. It can be withdrawn when the store cannot be reached, or the disk is full.
 */
export class SrtpRestoreMarker {
  /** What it says at present. */
  statement: string | undefined;
  private last: Promise<unknown> = Promise.resolve();

  constructor(private readonly path: string) {}

  async read(): Promise<void> {
    this.statement = await readFile(this.path, 'utf8').catch(() => undefined);
  }

  vouch(statement: string): Promise<void> {
    return this.inTurn(async () => {
      if (this.statement === statement) return;
      await makePrivateFolder(dirname(this.path));
      await replaceFile(this.path, statement);
      this.statement = statement;
    });
  }

  withdraw(): Promise<void> {
    return this.inTurn(async () => {
      if (this.statement === undefined) return;
      await rm(this.path, { force: true });
      await syncFolder(dirname(this.path)).catch((error: NodeJS.ErrnoException) => {
        if (error.code !== 'ENOENT') throw error;
      });
      this.statement = undefined;
    });
  }

  private inTurn(task: () => Promise<void>): Promise<void> {
    const result = this.last.then(task);
    this.last = result.catch(() => {});
    return result;
  }
}
