// The Lua scripts that change one node's keys. Each runs atomically in Redis.

/** How long a lease lasts after its last renewal, in ms. */
export const LEASE = 5000;
/** A lease that has not been renewed for this long, in ms, may be taken by a server with the same node id. */
export const STALE = 3000;
/** For how long a node counts as busy after its lease thread last said so, in ms. */
const BUSY = 1500;
/** How long records under an unknown secret are kept, in seconds. */
export const SHELF_LIFE = 30 * 24 * 3600;

export const KEY_NAMES = ['lease', 'epoch', 'records', 'damaged', 'holder', 'shelved', 'busy'] as const;
export type NodeKeys = Record<(typeof KEY_NAMES)[number], string>;

/** The Redis keys of one node. Whoever takes its records raises its epoch, which stops its writes. */
export function keysOf(node: string): NodeKeys {
  return Object.fromEntries(KEY_NAMES.map((name) => [name, `weir:node:{${node}}:${name}`])) as NodeKeys;
}

/** Each script is given the node's keys, and the caller's epoch as its first argument. */
const script = (body: string): string => `local ${KEY_NAMES.join(', ')} = unpack(KEYS) ${body}`;

const fenced = (body: string): string =>
  script(`
  if redis.call('GET', lease) ~= ARGV[1] or redis.call('GET', epoch) ~= ARGV[1] then
    return redis.error_reply('FENCED the lease was lost')
  end
  ${body}`);

const TAKE_LEASE = `
  if tonumber(redis.call('GET', epoch) or 0) > tonumber(ARGV[1]) then
    return redis.error_reply('FENCED another server has taken over the records of this one')
  end
  redis.call('SET', epoch, ARGV[1])
  redis.call('SET', lease, ARGV[1], 'PX', ${LEASE})
  redis.call('HSET', holder, 'binding', ARGV[2])
  return 1`;

/** Takes the lease again after an outage. The second argument is the caller's binding. */
export const RETAKE = script(TAKE_LEASE);

/** Takes the lease at a start. Returns 0 if a server with another binding has renewed it lately. */
export const ACQUIRE = script(`
  if redis.call('PTTL', lease) > ${LEASE - STALE} and redis.call('HGET', holder, 'binding') ~= ARGV[2] then
    return 0
  end
  ${TAKE_LEASE}`);

export const RENEW = fenced(`redis.call('PEXPIRE', lease, ${LEASE})`);

/** Renews the lease for a control thread that is too busy to, and tells the other nodes to wait for it. */
export const RENEW_BUSY = fenced(`
  redis.call('PEXPIRE', lease, ${LEASE})
  redis.call('SET', busy, 1, 'PX', ${BUSY})`);

export const RELEASE = fenced(`redis.call('DEL', lease)`);

/**
 * Takes the number of records after the last write, or 0, and then pairs of a key and its text. An
 * empty text deletes. Returns the number of records.
 */
export const WRITE = fenced(`
  if redis.call('HLEN', records) < tonumber(ARGV[2]) then
    return redis.error_reply('LOST Redis has evicted or deleted the records')
  end
  for i = 3, #ARGV, 2 do
    if ARGV[i + 1] == '' then redis.call('HDEL', records, ARGV[i])
    else redis.call('HSET', records, ARGV[i], ARGV[i + 1]) end
  end
  redis.call('HSET', holder, 'writtenAt', redis.call('TIME')[1])
  return redis.call('HLEN', records)`);

export const SET_ASIDE = fenced(`
  redis.call('HSET', damaged, ARGV[2], redis.call('HGET', records, ARGV[2]))
  redis.call('HDEL', records, ARGV[2])`);

/** Takes triples of a key, its text among the records, and its text on the shelf. An empty text deletes. */
export const EXCHANGE = fenced(`
  local function put(hash, key, text)
    if text == '' then redis.call('HDEL', hash, key) else redis.call('HSET', hash, key, text) end
  end
  for i = 2, #ARGV, 3 do
    put(records, ARGV[i], ARGV[i + 1])
    put(shelved, ARGV[i], ARGV[i + 2])
  end
  redis.call('EXPIRE', shelved, ${SHELF_LIFE})`);
