import { hash, randomBytes, randomUUID } from 'node:crypto';
import { link, readFile, readlink, rm } from 'node:fs/promises';
import { homedir, hostname } from 'node:os';
import { join, resolve, sep } from 'node:path';
import { DeletionJournal } from './deletion-journal.ts';
import { makePrivateFolder, replaceFile } from './files.ts';
import { FolderStore } from './folder/store.ts';
import { RecordFormat } from './format.ts';
import { LeaseKeeper } from './redis/lease-keeper.ts';
import { shelveForeignRecords } from './redis/shelf.ts';
import { isRedisUrl } from './redis/url.ts';
import { SrtpRestoreMarker } from './srtp-restore-marker.ts';
import type { Storage } from './state.ts';
import { NoStore, StateError, type StateLog } from './store.ts';

export interface StorageOptions {
  /** A folder, a Redis URL or "none". */
  state: string;
  /** This server's id among those that share a Redis. */
  node: string;
  /** The address at which this server binds its media ports. */
  mediaAddress: string;
  secret: string | undefined;
  fallbackSecret: string | undefined;
  log: StateLog;
  /** Ends the wait for Redis at the start. */
  signal?: AbortSignal;
}

/** Weir's folder under the XDG Base Directory Specification, or undefined for a user who has no home. */
export function userStateFolder(): string | undefined {
  try {
    return join(process.env.XDG_STATE_HOME || join(homedir(), '.local', 'state'), 'weir');
  } catch {
    return undefined;
  }
}

export async function chooseStorage(options: StorageOptions): Promise<Storage> {
  if (options.state === 'none') return { store: new NoStore(), format: new RecordFormat() };
  return isRedisUrl(options.state) ? redisStorage(options) : folderStorage(resolve(options.state));
}

function folderStorage(folder: string): Storage {
  const store = new FolderStore(folder);
  const own = userStateFolder();
  // A folder that is away must not be made again for the spare journal's sake.
  const isApart = own !== undefined && !(resolve(own) + sep).startsWith(folder + sep);
  const spare = isApart ? join(own, `deleted-${hash('sha256', folder).slice(0, 16)}`) : undefined;
  return {
    store,
    format: new RecordFormat(),
    marker: new SrtpRestoreMarker(join(folder, 'witness'), () => store.lockedPath),
    journal: new DeletionJournal(join(folder, 'deleted'), spare),
  };
}

async function redisStorage(options: StorageOptions): Promise<Storage> {
  const { state, node, secret, log, signal } = options;
  const folder = userStateFolder();
  const format = new RecordFormat(secret ?? (await localSecret(folder)), options.fallbackSecret);
  const binding = await describeBinding(options.mediaAddress);
  // The module is loaded on demand, because the Redis client would slow every start.
  const { RedisStore } = await import('./redis/store.ts');
  const store = new RedisStore(state, node, { keeper: new LeaseKeeper(state, node), binding, log, signal });
  if (!folder)
    log.warn({}, 'This user has no home, so secure legs will not survive a restart. Set XDG_STATE_HOME.');
  return {
    store,
    format,
    prepare: (texts) => shelveForeignRecords(store, format, texts, log),
    ...(folder && {
      marker: new SrtpRestoreMarker(join(folder, `witness-${node}`)),
      journal: new DeletionJournal(join(folder, `deleted-${node}`)),
    }),
  };
}

/** Names the kernel, the network namespace and the address in which a port is bound. */
async function describeBinding(address: string): Promise<string> {
  const host = await Promise.all([
    readFile('/proc/sys/kernel/random/boot_id', 'utf8'),
    readlink('/proc/self/ns/net'),
  ]).catch(() => [hostname()]);
  return [...host, address].map((part) => part.trim()).join(' ');
}

/**
 * Reads or creates the secret of servers that have neither a state secret nor a token, and so all run on one
 * machine.
 */
async function localSecret(folder: string | undefined): Promise<string> {
  if (!folder)
    throw new StateError('needs --state-secret or --token, as this user has no home to keep a secret in.');
  const path = join(folder, 'secret');
  const draft = `${path}-${randomUUID()}`;
  await makePrivateFolder(folder);
  await replaceFile(draft, randomBytes(32).toString('base64url'));
  // If several servers start together, the first to link its draft decides the secret.
  await link(draft, path).catch((error: NodeJS.ErrnoException) => {
    if (error.code !== 'EEXIST') throw error;
  });
  await rm(draft);
  return readFile(path, 'utf8');
}
