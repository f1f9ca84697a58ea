import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { open, readdir, rm, stat } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { StateError } from '../store.ts';

const LOCK = /^lock-[0-9a-f]{12}$/;

export interface FolderLock {
  /** A path to the locked folder. On Linux it follows a folder that is moved or unmounted. */
  readonly folder: string;
  /**
   * Whether the lock is still at the folder's path. It is not once the folder has been emptied, moved or
   * replaced.
   */
  isInPlace(): Promise<boolean>;
  /** Whether the folder has been deleted, as opposed to moved or unmounted. */
  isFolderDeleted(): Promise<boolean>;
  release(): Promise<void>;
}

/**
 * Locks a folder. The lock is a listening Unix socket in the folder: the kernel closes it however its process
 * ends, and other containers can connect to it. Each server listens before it looks for other locks, so if
 * two start together, at least one sees the other.
 */
export async function lockFolder(path: string): Promise<FolderLock> {
  const handle = await open(path, 'r');
  // A Unix socket's path is limited to about 100 bytes, so on Linux the folder is named by its descriptor.
  const folder = process.platform === 'linux' ? `/proc/self/fd/${handle.fd}` : path;
  const own = `lock-${randomBytes(6).toString('hex')}`;
  const server = createServer((socket) => socket.destroy()).unref();
  const release = async (): Promise<void> => {
    await new Promise((resolve) => server.close(resolve));
    await handle.close();
  };
  try {
    await once(server.listen(join(folder, own)), 'listening');
    for (const name of await readdir(path)) {
      if (name === own || !LOCK.test(name)) continue;
      if (await answers(join(folder, name))) {
        throw new StateError(`names a folder that another Weir is using: ${path}. Give each server its own.`);
      }
      await rm(join(path, name), { force: true });
    }
    return {
      folder,
      release,
      isInPlace: () =>
        stat(join(path, own)).then(
          () => true,
          () => false,
        ),
      isFolderDeleted: () =>
        handle.stat().then(
          ({ nlink }) => nlink === 0,
          () => false,
        ),
    };
  } catch (error) {
    await release();
    throw error;
  }
}

async function answers(path: string): Promise<boolean> {
  const socket = connect(path);
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    return !['ECONNREFUSED', 'ENOENT'].includes((error as NodeJS.ErrnoException).code ?? '');
  } finally {
    socket.destroy();
  }
}
