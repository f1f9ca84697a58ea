import { keysOf, type RedisStore } from './state/redis-store.ts';

/** What a node publishes of itself. */
export interface NodeReport {
  url: string;
  /** The address that its SDP gives, and the one at which other relays reach its workers. */
  announce: string;
  linkAddress: string;
  draining: boolean;
  /** Whether it is at its limit of rooms. */
  full: boolean;
  rooms: number;
  legs: number;
  /** Each worker's event-loop utilisation. */
  loads: number[];
  /** The indices of the workers that take no new legs. */
  overloaded: number[];
}

export interface Roll {
  /** Whether the caller holds its lease. */
  leased: boolean;
  /** Present if its rooms were taken over: the epoch under which it may begin again. */
  fencedAt: number | undefined;
  /** One that has claimed a room is there before its first report, so that its death is noticed. */
  nodes: { id: string; report: NodeReport | undefined; leased: boolean }[];
}

const NODES = 'weir:nodes';
const ROOMS = 'weir:rooms';
/** For how long a room that is about to be made on demand is promised to a node, in ms. */
const PROMISE = 5000;

// Each script is given the two hashes, and then the caller's name and epoch.
const PRELUDE = `
  local nodes, rooms, me = KEYS[1], KEYS[2], ARGV[1]
  local function lease(node) return redis.call('GET', string.format('${keysOf('%s').lease}', node)) end
  local function epoch(node) return string.format('${keysOf('%s').epoch}', node) end
  local function records(node) return string.format('${keysOf('%s').records}', node) end
  local leased = lease(me) == ARGV[2] and redis.call('GET', epoch(me)) == ARGV[2]
`;
const FENCED = `${PRELUDE}
  if not leased then return redis.error_reply('FENCED the lease was lost') end
  redis.call('HSETNX', nodes, me, '')
`;
const CALL_ROLL = `${PRELUDE}
  if leased and ARGV[3] ~= '' then redis.call('HSET', nodes, me, ARGV[3]) end
  local rows, all = {}, redis.call('HGETALL', nodes)
  for i = 1, #all, 2 do rows[#rows + 1] = { all[i], all[i + 1], lease(all[i]) and 1 or 0 } end
  return { leased and 1 or 0, lease(me) and '0' or redis.call('GET', epoch(me)) or '0', rows }`;
const CLAIM = `${FENCED}
  local owners = {}
  for i = 3, #ARGV do
    redis.call('HSETNX', rooms, ARGV[i], me)
    owners[#owners + 1] = redis.call('HGET', rooms, ARGV[i])
  end
  return owners`;
const RELEASE = `${FENCED}
  if redis.call('HGET', rooms, ARGV[3]) == me then redis.call('HDEL', rooms, ARGV[3]) end`;
const TAKE = `${FENCED}
  local owner = redis.call('HGET', rooms, ARGV[3]) or ARGV[4]
  if lease(ARGV[4]) or (owner ~= me and lease(owner)) then return 0 end
  if redis.call('HEXISTS', records(ARGV[4]), ARGV[5]) == 0 then return 0 end
  redis.call('INCR', epoch(ARGV[4]))
  if owner ~= me and owner ~= ARGV[4] then redis.call('INCR', epoch(owner)) end
  redis.call('HSET', rooms, ARGV[3], me)
  return 1`;
const STRIKE = `${FENCED}
  if lease(ARGV[4]) or redis.call('HGET', rooms, ARGV[3]) ~= me then return end
  redis.call('INCR', epoch(ARGV[4]))
  redis.call('HDEL', records(ARGV[4]), ARGV[5])`;
const RETIRE = `${FENCED}
  if lease(ARGV[3]) or redis.call('HDEL', nodes, ARGV[3]) == 0 then return 0 end
  redis.call('INCR', epoch(ARGV[3]))
  for i = 4, #ARGV do
    local text = redis.call('HGET', records(ARGV[3]), ARGV[i])
    if text then redis.call('HSET', string.format('${keysOf('%s').damaged}', ARGV[3]), ARGV[i], text) end
  end
  redis.call('DEL', records(ARGV[3]))
  local all = redis.call('HGETALL', rooms)
  for i = 1, #all, 2 do if all[i + 1] == ARGV[3] then redis.call('HDEL', rooms, all[i]) end end
  return 1`;
const PROMISE_TO = `
  redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ${PROMISE})
  return redis.call('GET', KEYS[1])`;

/** Which nodes there are, and which has each room. Only a node that holds its lease can change that. */
export class Directory {
  constructor(private readonly store: RedisStore) {}

  /** Publishes `report`, if given, and reads everyone's. */
  async callRoll(report: NodeReport | undefined): Promise<Roll> {
    const { epoch } = this.store;
    const reply = await this.run(CALL_ROLL, report ? JSON.stringify(report) : '');
    const [leased, latest, rows] = reply as [number, string, [string, string, number][]];
    return {
      leased: leased === 1,
      fencedAt: Number(latest) > epoch ? Number(latest) : undefined,
      nodes: rows.map(([id, json, leased]) => ({
        id,
        report: json ? JSON.parse(json) : undefined,
        leased: leased === 1,
      })),
    };
  }

  async ownerOf(room: string): Promise<string | undefined> {
    return (await this.store.redis.hget(ROOMS, room)) ?? undefined;
  }

  /** The rooms that are down as the caller's. */
  async own(): Promise<Set<string>> {
    const entries = Object.entries(await this.store.redis.hgetall(ROOMS));
    return new Set(entries.flatMap(([room, node]) => (node === this.store.node ? room : [])));
  }

  /** Claims those that are free. Returns the ones that are another node's. */
  async claim(rooms: readonly string[]): Promise<string[]> {
    const owners = (await this.run(CLAIM, ...rooms)) as string[];
    return rooms.filter((_, index) => owners[index] !== this.store.node);
  }

  async release(room: string): Promise<void> {
    await this.run(RELEASE, room);
  }

  /** The node that is to make the room: `node`, unless another was promised it a moment ago. */
  async promise(room: string, node: string): Promise<string> {
    return (await this.store.redis.eval(PROMISE_TO, 1, `weir:promise:${room}`, node)) as string;
  }

  recordsOf(node: string): Promise<Record<string, string>> {
    return this.store.redis.hgetall(keysOf(node).records);
  }

  /**
   * Takes a room from a node without a lease, and fences that node. `record` is the room's key there.
   * False if it is back, or another was first.
   */
  async take(room: string, from: string, record: string): Promise<boolean> {
    return (await this.run(TAKE, room, from, record)) === 1;
  }

  /** Deletes a dead node's record of a room that the caller has stored, so that it is taken only once. */
  async strike(room: string, from: string, record: string): Promise<void> {
    await this.run(STRIKE, room, from, record);
  }

  /** Deletes what is left of a node whose rooms have been taken, and sets `damaged` aside. False if it is back, or gone. */
  async retire(node: string, damaged: readonly string[]): Promise<boolean> {
    return (await this.run(RETIRE, node, ...damaged)) === 1;
  }

  private run(script: string, ...args: string[]): Promise<unknown> {
    const { redis, node, epoch } = this.store;
    return redis.eval(script, 2, NODES, ROOMS, node, epoch, ...args);
  }
}
