import { isIP } from 'node:net';
import { Redis } from 'ioredis';
import type { Changes, StateStore } from '../store.ts';
import type { LeaseKeeper } from './lease-keeper.ts';

/** In ms. */
export const LEASE = 5000;
const RENEWAL = 1000;
const COMMAND_PATIENCE = 2000;
const RECONNECT_DELAY = 250;

/** The Redis keys of one node. Whoever takes its records raises its epoch, which fences it off for good. */
export function keysOf(node: string): Record<'lease' | 'epoch' | 'records' | 'damaged', string> {
  const key = (name: string): string => `weir:node:{${node}}:${name}`;
  return { lease: key('lease'), epoch: key('epoch'), records: key('records'), damaged: key('damaged') };
}

// Each script is given the lease, epoch, records and damaged keys, and then the caller's epoch.
const TAKE = `
  if tonumber(redis.call('GET', KEYS[2]) or 0) > tonumber(ARGV[1]) then
    return redis.error_reply('FENCED another server has taken over the records of this one')
  end
  redis.call('SET', KEYS[2], ARGV[1])
  redis.call('SET', KEYS[1], ARGV[1], 'PX', ${LEASE})`;
const fenced = (script: string): string => `
  if redis.call('GET', KEYS[1]) ~= ARGV[1] or redis.call('GET', KEYS[2]) ~= ARGV[1] then
    return redis.error_reply('FENCED the lease was lost')
  end
  ${script}`;
const RENEW = fenced(`redis.call('PEXPIRE', KEYS[1], ${LEASE})`);
const RELEASE = fenced(`redis.call('DEL', KEYS[1])`);
const WRITE = fenced(`
  for i = 2, #ARGV, 2 do
    if ARGV[i + 1] == '' then redis.call('HDEL', KEYS[3], ARGV[i])
    else redis.call('HSET', KEYS[3], ARGV[i], ARGV[i + 1]) end
  end`);
const SET_ASIDE = fenced(`
  redis.call('HSET', KEYS[4], ARGV[2], redis.call('HGET', KEYS[3], ARGV[2]))
  redis.call('HDEL', KEYS[3], ARGV[2])`);

/** One node's records, in a hash that only the holder of the node's lease can change. */
export class RedisStore implements StateStore {
  /** Redis's run id: after a restart or a failover it may have gone back to older data. */
  lineage = '';
  /** While Redis is down its commands fail at once, and none is sent again. */
  readonly redis: Redis;
  private readonly keys: ReturnType<typeof keysOf>;
  /** A node that was fenced may take the raised one, once it has given up what was taken from it. */
  epoch = 0;
  /** Whether the lease was taken on the present connection. */
  private held = false;
  private renewal: NodeJS.Timeout | undefined;
  private lastError: Error | undefined;

  constructor(
    url: string,
    readonly node: string,
    private readonly keeper?: LeaseKeeper,
  ) {
    this.keys = keysOf(node);
    this.redis = new Redis(url, {
      lazyConnect: true,
      enableOfflineQueue: false,
      autoResendUnfulfilledCommands: false,
      maxRetriesPerRequest: 0,
      commandTimeout: COMMAND_PATIENCE,
      // A connection that has gone silent is replaced.
      socketTimeout: LEASE,
      retryStrategy: () => RECONNECT_DELAY,
      // After a failover, the name may lead to the new primary while this connection stays with the old.
      reconnectOnError: ({ message }) => message.includes('READONLY'),
      ...tlsOptions(url),
    });
    this.redis.on('error', (error: Error) => {
      this.lastError = error;
    });
  }

  /**
   * It need not wait for a predecessor's lease: the node is named after a media port that this server has
   * bound.
   */
  async open(onLost: (cause: Error) => void): Promise<Map<string, string>> {
    const { redis, keys } = this;
    await redis.connect().catch((error: Error) => Promise.reject(this.lastError ?? error));
    // ioredis carries on in database 0 if its own SELECT is refused.
    if (redis.options.db) await redis.select(redis.options.db);
    // From the clock, so that epochs rise even if Redis has lost the last one.
    this.epoch = Math.max(Number(await redis.get(keys.epoch)) + 1, Date.now());
    await this.reopen();
    const lose = (cause: Error): void => {
      if (!this.held) return;
      this.held = false;
      onLost(cause);
    };
    redis.on('close', () => lose(new Error('the connection to Redis was lost')));
    this.keeper?.start();
    this.renewal = setInterval(() => {
      // After a lost connection the lease may still stand, and `RENEW` never revives one that has ended.
      this.keeper?.heartbeat(this.epoch);
      if (this.held) this.run(RENEW).catch(lose);
    }, RENEWAL);
    return new Map(Object.entries(await redis.hgetall(keys.records)));
  }

  async reopen(): Promise<string[]> {
    if (this.redis.status !== 'ready') throw new Error('Redis cannot be reached');
    const [info, , keys] = await Promise.all([
      this.redis.info('server'),
      this.run(TAKE),
      this.redis.hkeys(this.keys.records),
    ]);
    this.lineage = /^run_id:(\w+)/m.exec(info)?.[1] ?? '';
    this.held = true;
    this.keeper?.heartbeat(this.epoch);
    return keys;
  }

  /** Connects, renews the lease that another thread of this process holds, and disconnects. */
  async renewOnce(epoch: number): Promise<void> {
    this.epoch = epoch;
    try {
      await this.redis.connect();
      await this.run(RENEW);
    } finally {
      this.redis.disconnect();
    }
  }

  async write(changes: Changes): Promise<void> {
    if (!this.held) throw new Error('the lease was lost');
    await this.run(WRITE, ...[...changes].flatMap(([key, text]) => [key, text ?? '']));
  }

  async setAside(key: string): Promise<string> {
    await this.run(SET_ASIDE, key);
    return `the Redis hash ${this.keys.damaged}`;
  }

  async close(): Promise<void> {
    const { held } = this;
    this.held = false;
    clearInterval(this.renewal);
    await this.keeper?.stop();
    // Failing that, the lease runs out by itself.
    if (held) await this.run(RELEASE).catch(() => {});
    this.redis.disconnect();
  }

  private run(script: string, ...args: string[]): Promise<unknown> {
    const { lease, epoch, records, damaged } = this.keys;
    return this.redis.eval(script, 4, lease, epoch, records, damaged, this.epoch, ...args);
  }
}

/** Node sends no server name unless it is given one, and a proxy may route by it. */
function tlsOptions(url: string): { tls?: { servername: string } } {
  const { protocol, hostname } = new URL(url);
  const isName = !isIP(hostname) && !hostname.startsWith('[');
  return protocol === 'rediss:' && isName ? { tls: { servername: hostname } } : {};
}
