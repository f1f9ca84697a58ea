import { chmod, mkdir, open, rename, stat } from 'node:fs/promises';
import { dirname } from 'node:path';

/** The suffix of a file that is still being written. */
export const UNFINISHED = '.unfinished';

/** Creates the folder if it is missing, and makes it accessible to its owner only. */
export async function makePrivateFolder(path: string): Promise<void> {
  const created = await mkdir(path, { recursive: true, mode: 0o700 });
  if (created) await syncFolder(dirname(path));
  const { mode, uid } = await stat(path);
  // A mounted volume may belong to another user, and /tmp is shared, so their modes are left alone. The files
  // inside are private in any case.
  const isOwn = uid === process.getuid?.() && (mode & 0o1000) === 0;
  if (isOwn && (mode & 0o077) !== 0) await chmod(path, 0o700);
}

/** Replaces the file atomically. The change is durable once the folder has been synced. */
export async function replaceFile(path: string, text: string): Promise<void> {
  const file = await open(path + UNFINISHED, 'w', 0o600);
  try {
    await file.writeFile(text);
    await file.datasync();
  } finally {
    await file.close();
  }
  await rename(path + UNFINISHED, path);
}

export async function syncFolder(path: string): Promise<void> {
  const folder = await open(path, 'r');
  await folder.sync().finally(() => folder.close());
}
