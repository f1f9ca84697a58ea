import type { RecordFormat } from '../format.ts';
import { StateError, type StateLog } from '../store.ts';
import { EXCHANGE } from './scripts.ts';
import type { RedisStore } from './store.ts';

/** Calls that were stored less than this long ago, in seconds, may still be waiting for their server. */
const RECENT = 300;
/** The records that one script moves. */
const BATCH = 128;

/** Legs are of no use by the time their secret returns. The heartbeat dates the rooms, for their timeout. */
export function isWorthShelving(key: string): boolean {
  return key.startsWith('room-') || key === 'heartbeat';
}

/**
 * Lets a server start on records that a server with another secret left. It moves those to a shelf, and takes
 * from the shelf the ones that it can read, so a start with a mistyped secret loses no room. `texts` is
 * updated. Throws, with nothing changed, if the records hold recent calls, which the right secret would
 * resume.
 */
export async function shelveForeignRecords(
  store: RedisStore,
  format: RecordFormat,
  texts: Map<string, string>,
  log: StateLog,
): Promise<void> {
  const { redis, keys } = store;
  const foreign = new Map([...texts].filter(([, text]) => format.foreignKeyId(text)));
  if ([...foreign.keys()].some((key) => key.startsWith('leg-'))) {
    const [[now], writtenAt] = await Promise.all([redis.time(), redis.hget(keys.holder, 'writtenAt')]);
    if (writtenAt === null || Number(now) - Number(writtenAt) < RECENT) {
      throw new StateError(
        'holds calls that are encrypted under another secret. Give that one as --fallback-state-secret, ' +
          `or end the calls by deleting the Redis key ${keys.records}. Nothing was changed.`,
      );
    }
  }
  const shelved = Object.entries(await redis.hgetall(keys.shelved));
  const returning = new Map(shelved.filter(([, text]) => !format.foreignKeyId(text)));
  for (const key of foreign.keys()) texts.delete(key);
  for (const [key, text] of returning) if (!texts.has(key)) texts.set(key, text);
  const moves = [...new Set([...foreign.keys(), ...returning.keys()])].map((key) => [
    key,
    texts.get(key) ?? '',
    (isWorthShelving(key) && foreign.get(key)) || '',
  ]);
  while (moves.length > 0) await store.run(EXCHANGE, ...moves.splice(0, BATCH).flat());
  const rooms = [...foreign.keys()].filter((key) => key.startsWith('room-')).length;
  if (rooms > 0) log.warn({ rooms, place: keys.shelved }, 'Rooms under another secret were shelved');
}
