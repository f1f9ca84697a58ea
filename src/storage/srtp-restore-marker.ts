import { readFile, rm } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { makePrivateFolder, replaceFile, syncFolder } from './files.ts';

/**
 * A local file whose presence means that every SRTP index used so far is reserved in the store. A restarted
 * server restores secure legs only if it finds the file. Deleting it works when Redis is down or the disk is
 * full, so media can then go on without a reservation. On disk it is named `witness`.
 */
export class SrtpRestoreMarker {
  /** The file's text, or undefined if there is no file. */
  text: string | undefined;
  private last: Promise<unknown> = Promise.resolve();

  /** `findFolder` follows the file's folder if that is moved, as it may be put back after a crash. */
  constructor(
    private readonly path: string,
    private readonly findFolder = (): string => dirname(path),
  ) {}

  async read(): Promise<void> {
    this.text = await readFile(this.path, 'utf8').catch(() => undefined);
  }

  write(text: string): Promise<void> {
    return this.enqueue(async () => {
      // The folder may have been replaced since the file was last written.
      await this.read();
      if (this.text === text) return;
      await makePrivateFolder(dirname(this.path));
      await replaceFile(this.path, text);
      this.text = text;
    });
  }

  remove(): Promise<void> {
    return this.enqueue(async () => {
      if (this.text === undefined) return;
      for (const folder of new Set([this.findFolder(), dirname(this.path)])) {
        await rm(join(folder, basename(this.path)), { force: true });
        await syncFolder(folder).catch((error: NodeJS.ErrnoException) => {
          if (error.code !== 'ENOENT') throw error;
        });
      }
      this.text = undefined;
    });
  }

  private enqueue(task: () => Promise<void>): Promise<void> {
    const result = this.last.then(task);
    this.last = result.catch(() => {});
    return result;
  }
}
