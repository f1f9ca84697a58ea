import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { type Changes, StateError, type StateLog, type StateStore } from '../store.ts';
import type { LeaseKeeper } from './lease-keeper.ts';
import * as scripts from './scripts.ts';
import { parseRedisUrl, type RedisAddress } from './url.ts';

/** All in ms. */
const RENEWAL_INTERVAL = 1000;
const COMMAND_TIMEOUT = 2000;
const RECONNECT_DELAY = 250;
const START_TIMEOUT = 30_000;

/** The errors that only a change of the URL, or of the user's permissions, can mend. */
const BAD_SETTING = /WRONGPASS|NOAUTH|NOPERM|invalid password|without any password|DB index|cluster mode/i;

export interface RedisStoreOptions {
  keeper?: LeaseKeeper;
  /**
   * Identifies the socket that this server has bound as its first media port. Only one process can hold that
   * socket, so a lease that was taken with the same binding belongs to a dead server, and need not be waited
   * for.
   */
  binding?: string;
  log?: Pick<StateLog, 'warn'>;
  /** Ends the wait in `open`. */
  signal?: AbortSignal;
}

/** One node's records, in a hash that only the holder of the node's lease can change. */
export class RedisStore implements StateStore {
  /**
   * Redis's run id, which changes at a restart or a failover, when Redis may have gone back to older data.
   */
  lineage = '';
  /** The client. While Redis is down its commands fail at once, and none is sent again. */
  readonly redis: Redis;
  readonly keys: scripts.NodeKeys;
  /**
   * The fencing token. A fenced node adopts the raised one after closing the rooms that were taken from it.
   */
  epoch = 0;
  /** Whether the lease was taken on the present connection. */
  private held = false;
  /** How many records Redis had after the last write. Fewer at the next mean that it has lost some. */
  private count = 0;
  private renewal: NodeJS.Timeout | undefined;
  private lastError: Error | undefined;
  /** The warnings that have been logged. Each is logged once. */
  private readonly warnings = new Set<string>();

  constructor(
    url: string,
    readonly node: string,
    private readonly options: RedisStoreOptions = {},
  ) {
    this.keys = scripts.keysOf(node);
    this.redis = createClient(parseRedisUrl(url) as RedisAddress);
    this.redis.on('error', (error: Error) => {
      this.lastError = error;
    });
    this.redis.on('ready', () => {
      this.lastError = undefined;
    });
  }

  /** Waits up to 30 s for Redis to be usable, and for any live server with the same node id to stop. */
  async open(onLost: (cause: Error) => void): Promise<Map<string, string>> {
    const { redis, keys } = this;
    const { keeper } = this.options;
    await this.acquire();
    await this.reopen();
    const lose = (cause: Error): void => {
      if (!this.held) return;
      this.held = false;
      onLost(cause);
    };
    redis.on('close', () => lose(new Error('the connection to Redis was lost')));
    keeper?.start();
    this.renewal = setInterval(() => {
      // After a lost connection the lease may still stand, and `RENEW` never revives one that has ended.
      keeper?.heartbeat(this.epoch);
      if (this.held) this.run(scripts.RENEW).catch(lose);
    }, RENEWAL_INTERVAL);
    return new Map(Object.entries(await redis.hgetall(keys.records)));
  }

  async reopen(): Promise<string[]> {
    this.checkConnected();
    const [lineage, , keys] = await Promise.all([
      this.readRunId(),
      this.run(scripts.RETAKE, this.options.binding ?? ''),
      this.redis.hkeys(this.keys.records),
    ]);
    this.lineage = lineage;
    this.count = 0;
    this.held = true;
    this.options.keeper?.heartbeat(this.epoch);
    return keys;
  }

  /** Connects, renews the lease that another thread of this process holds, and disconnects. */
  async renewOnce(epoch: number): Promise<void> {
    this.epoch = epoch;
    try {
      await this.redis.connect();
      await this.run(scripts.RENEW_BUSY);
    } finally {
      this.redis.disconnect();
    }
  }

  async write(changes: Changes): Promise<void> {
    if (!this.held) throw new Error('the lease was lost');
    const pairs = [...changes].flatMap(([key, text]) => [key, text ?? '']);
    this.count = (await this.run(scripts.WRITE, `${this.count}`, ...pairs)) as number;
  }

  async setAside(key: string): Promise<string> {
    await this.run(scripts.SET_ASIDE, key);
    return `the Redis hash ${this.keys.damaged}`;
  }

  async close(): Promise<void> {
    const { held } = this;
    this.held = false;
    clearInterval(this.renewal);
    await this.options.keeper?.stop();
    // If the release fails, the lease runs out by itself.
    if (held) await this.run(scripts.RELEASE).catch(() => {});
    this.redis.disconnect();
  }

  /** Runs one of `scripts` on this node's keys. */
  run(script: string, ...args: string[]): Promise<unknown> {
    const keys = Object.values(this.keys);
    return this.redis.eval(script, keys.length, ...keys, this.epoch, ...args).catch((error: Error) => {
      // The place in the script tells an operator nothing.
      error.message = error.message.replace(/\.? script: \w+, on @user_script.*/, '');
      // The client reconnects after this error, which is then the cause of its not being connected.
      if (error.message.includes('READONLY')) this.lastError = error;
      throw error;
    });
  }

  private async acquire(): Promise<void> {
    const { redis, keys, node } = this;
    const { binding = '', signal } = this.options;
    const deadline = performance.now() + START_TIMEOUT;
    let lastTtl = Number.POSITIVE_INFINITY;
    let hasTwin = false;
    // A live twin loses its lease in an outage of Redis, and is given this long to take it again.
    let notBefore = 0;
    // The client keeps reconnecting by itself, and reports each failure as an `error` event.
    await Promise.race([redis.connect().catch(() => {}), sleep(COMMAND_TIMEOUT, null, { ref: false })]);
    for (;;) {
      let cause = `another server holds the lease of node ${node}. Each needs its own --announce or --media-ports`;
      try {
        this.checkConnected();
        // ioredis carries on in database 0 if its own SELECT is refused.
        if (redis.options.db) await redis.select(redis.options.db);
        const ttl = await redis.pttl(keys.lease);
        if (ttl > lastTtl) {
          hasTwin = true;
          notBefore = performance.now() + scripts.STALE;
        }
        lastTtl = ttl;
        // The epoch comes from the clock, so that it rises even if Redis has lost the last one.
        this.epoch = Math.max(Number(await redis.get(keys.epoch)) + 1, Date.now());
        if (performance.now() >= notBefore && (await this.run(scripts.ACQUIRE, binding)) === 1) return;
      } catch (error) {
        cause = (error as Error).message;
        if (BAD_SETTING.test(cause)) throw new StateError(`cannot be used: ${cause}`);
        if (hasTwin) notBefore = performance.now() + scripts.STALE;
      }
      if (performance.now() > deadline) throw new Error(cause);
      this.warn(`Waiting up to ${START_TIMEOUT / 1000} s to start: ${cause}`);
      await sleep(RECONNECT_DELAY, null, { signal });
    }
  }

  private checkConnected(): void {
    if (this.redis.status === 'ready') return;
    // When every address of a name refuses, Node's error has a code and no message.
    const { message, code }: Partial<NodeJS.ErrnoException> = this.lastError ?? {};
    throw new Error(`Redis cannot be reached (${message || code || 'it has not answered yet'})`);
  }

  /**
   * Without the run id nothing shows that Redis has kept its data, so each connection counts as a new Redis.
   */
  private async readRunId(): Promise<string> {
    const info = await this.redis.info('server').catch((error: Error) => {
      if (!/NOPERM|unknown command/.test(error.message)) throw error;
      return '';
    });
    const runId = /^run_id:(\w+)/m.exec(info)?.[1];
    if (!runId) this.warn('Redis refuses INFO, so secure legs will not survive a restart. Grant +info.');
    return runId ?? randomUUID();
  }

  private warn(message: string): void {
    if (!this.warnings.has(message)) this.options.log?.warn({}, message);
    this.warnings.add(message);
  }
}

function createClient({ url, options }: RedisAddress): Redis {
  const all = {
    lazyConnect: true,
    enableOfflineQueue: false,
    // The check is an INFO, which a user may lack. A Redis that is not ready refuses the next command anyway.
    enableReadyCheck: false,
    autoResendUnfulfilledCommands: false,
    maxRetriesPerRequest: 0,
    connectTimeout: scripts.LEASE,
    commandTimeout: COMMAND_TIMEOUT,
    // A connection that has gone silent is replaced.
    socketTimeout: scripts.LEASE,
    retryStrategy: () => RECONNECT_DELAY,
    // After a failover, the name may lead to the new primary while this connection stays with the old.
    reconnectOnError: ({ message }: Error) => message.includes('READONLY'),
    sentinelRetryStrategy: () => RECONNECT_DELAY,
    sentinelCommandTimeout: COMMAND_TIMEOUT,
    // A primary that Sentinel has replaced goes on taking writes for a while, and then loses them.
    failoverDetector: true,
    ...options,
  };
  return url === undefined ? new Redis(all) : new Redis(url, all);
}
