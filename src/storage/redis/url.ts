import { isIP } from 'node:net';
import type { RedisOptions } from 'ioredis';

const MAX_SENTINELS = 16;
const SENTINEL_PORT = 26379;
const SENTINEL_URL = /^redis(s?)\+sentinel:\/\/(?:([^/]*)@)?([^/@]+)(\/.*)$/;

export function isRedisUrl(state: string): boolean {
  return /^rediss?(\+sentinel)?:\/\//.test(state);
}

/** The arguments for ioredis. A plain URL is left for ioredis to read, as it takes options from the query. */
export interface RedisAddress {
  url?: string;
  options: Omit<RedisOptions, 'replyMapping'>;
}

/** Reads a URL that `isRedisUrl` accepts. Returns undefined if it is malformed. */
export function parseRedisUrl(text: string): RedisAddress | undefined {
  try {
    if (/^\w+\+sentinel:/.test(text)) return parseSentinelUrl(text);
    const { protocol, hostname } = new URL(text);
    // Node sends no server name unless it is given one, and a proxy may route by it.
    const isName = !isIP(hostname) && !hostname.startsWith('[');
    return { url: text, options: protocol === 'rediss:' && isName ? { tls: { servername: hostname } } : {} };
  } catch {
    return undefined;
  }
}

/** Reads `redis+sentinel://user:password@host:port,host:port/name/database?sentinelPassword=…`. */
function parseSentinelUrl(text: string): RedisAddress | undefined {
  const [, secure, credentials = '', hosts = '', rest = ''] = SENTINEL_URL.exec(text) ?? [];
  const urls = hosts.split(',').map((host) => new URL(`redis://${credentials}@${host}${rest}`));
  const { username, password, pathname, searchParams } = urls[0] as URL;
  const [, name, database = '0'] = /^\/([^/]+)(?:\/(\d{1,5}))?\/?$/.exec(pathname) ?? [];
  const { sentinelUsername, sentinelPassword, ...unknown } = Object.fromEntries(searchParams);
  if (!name || urls.length > MAX_SENTINELS || Object.keys(unknown).length > 0) return undefined;
  return {
    options: {
      sentinels: urls.map(({ hostname, port }) => ({
        host: hostname.replace(/^\[|\]$/g, ''),
        port: Number(port || SENTINEL_PORT),
      })),
      name: decodeURIComponent(name),
      db: Number(database),
      username: decodeURIComponent(username),
      password: decodeURIComponent(password),
      sentinelUsername,
      sentinelPassword,
      ...(secure && { tls: {}, sentinelTLS: {}, enableTLSForSentinelMode: true }),
    },
  };
}
