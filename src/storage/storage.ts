import { randomBytes, randomUUID } from 'node:crypto';
import { link, readFile, rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { makePrivateFolder, replaceFile } from './files.ts';
import { FolderStore } from './folder/store.ts';
import { RecordFormat } from './format.ts';
import { LeaseKeeper } from './redis/lease-keeper.ts';
import { SrtpRestoreMarker } from './srtp-restore-marker.ts';
import type { Storage } from './state.ts';
import { NoStore } from './store.ts';

export function isRedisUrl(state: string): boolean {
  return /^rediss?:\/\//.test(state);
}

/** As the XDG Base Directory Specification places it. */
export function userStateFolder(): string {
  return join(process.env.XDG_STATE_HOME || join(homedir(), '.local', 'state'), 'weir');
}

/** `state` is a folder, a Redis URL or "none". `node` names this server among those that share a Redis. */
export async function chooseStorage(
  state: string,
  node: string,
  secret: string | undefined,
): Promise<Storage> {
  if (state === 'none') return { store: new NoStore(), format: new RecordFormat() };
  if (!isRedisUrl(state)) {
    const folder = resolve(state);
    const marker = new SrtpRestoreMarker(join(folder, 'witness'));
    return { store: new FolderStore(folder), format: new RecordFormat(), marker };
  }
  // Loaded on demand, as the client adds to every start.
  const { RedisStore } = await import('./redis/store.ts');
  return {
    format: new RecordFormat(secret ?? (await localSecret())),
    store: new RedisStore(state, node, new LeaseKeeper(state, node)),
    marker: new SrtpRestoreMarker(join(userStateFolder(), `witness-${node}`)),
  };
}

/** For servers with neither a secret nor a token, which all run on one machine. */
async function localSecret(): Promise<string> {
  const path = join(userStateFolder(), 'secret');
  const draft = `${path}-${randomUUID()}`;
  await makePrivateFolder(userStateFolder());
  await replaceFile(draft, randomBytes(32).toString('base64url'));
  // Of servers that start together, the first to link its draft decides.
  await link(draft, path).catch((error: NodeJS.ErrnoException) => {
    if (error.code !== 'EEXIST') throw error;
  });
  await rm(draft);
  return readFile(path, 'utf8');
}
