import type { Reach } from '../../../negotiation/index.ts';
import { keysOf, SHELF_LIFE } from '../../../storage/redis/scripts.ts';
import type { RedisStore } from '../../../storage/redis/store.ts';

/** What a node publishes about itself, twice a second. */
export interface NodeReport {
  url: string;
  /** The address in its legs' SDP. */
  announce: string;
  /** Its networks and its TCP port. The first release has none. */
  reach?: Reach;
  /** The address at which other relays reach its workers. */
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
  /**
   * The version of its calls between nodes, and the public names of its secrets. The first release has
   * neither.
   */
  protocol?: number;
  keyIds?: string[];
  /** How many more legs its rooms may have under `--max-legs`. */
  spareLegs?: number;
}

export interface NodeList {
  /** Whether the caller holds its lease. */
  leased: boolean;
  /** Present if other nodes have taken the caller's rooms. It is the epoch under which it may write again. */
  fencedAt: number | undefined;
  /** Whether another node has won one of the caller's rooms since its last `reassert`, or Redis has lost them. */
  displaced: boolean;
  /** The nodes. One is listed from its first claim, before it has a report, so that its death is noticed. */
  nodes: ListedNode[];
}

export interface ListedNode {
  id: string;
  report: NodeReport | undefined;
  /** For how many more ms its lease lasts; 0 if it has none. */
  lease: number;
  /** Whether its control thread is blocked, and another of its threads renews its lease. */
  busy: boolean;
}

const NODES = 'weir:nodes';
/**
 * Maps each room to its node. A node that has listed its rooms adds a field of a space and its own id, which no
 * room can have, so that it shows if Redis has evicted the hash since.
 */
const ROOMS = 'weir:rooms';
/** Maps each room to the time at which its node acquired it, in µs on Redis's clock. */
const SINCE = 'weir:since';
/** The nodes that have lost a room to another and have not yet noticed. */
const DISPLACED = 'weir:displaced';
/** For how long a room that is about to be created on demand is reserved for one node, in ms. */
const RESERVATION = 5000;

// Each script is given those four keys, and then the caller's name and epoch.
const PRELUDE = `
  local nodes, rooms, since, displaced, me = KEYS[1], KEYS[2], KEYS[3], KEYS[4], ARGV[1]
  local function lease(node) return redis.call('GET', string.format('${keysOf('%s').lease}', node)) end
  local function epoch(node) return string.format('${keysOf('%s').epoch}', node) end
  local function records(node) return string.format('${keysOf('%s').records}', node) end
  local function listed(node) return redis.call('HEXISTS', rooms, ' ' .. node) == 1 end
  local function now() return string.format('%d%06d', unpack(redis.call('TIME'))) end
  local function hold(room, time)
    redis.call('HSET', rooms, room, me)
    redis.call('HSET', since, room, time)
    return time
  end
  local function free(room)
    redis.call('HDEL', rooms, room)
    redis.call('HDEL', since, room)
  end
  local leased = lease(me) == ARGV[2] and redis.call('GET', epoch(me)) == ARGV[2]
`;
const FENCED = `${PRELUDE}
  if not leased then return redis.error_reply('FENCED the lease was lost') end
  redis.call('HSETNX', nodes, me, '')
`;
const READ_NODES = `${PRELUDE}
  if leased and ARGV[3] ~= '' then redis.call('HSET', nodes, me, ARGV[3]) end
  local rows, all = {}, redis.call('HGETALL', nodes)
  for i = 1, #all, 2 do
    local busy = redis.call('EXISTS', string.format('${keysOf('%s').busy}', all[i]))
    rows[#rows + 1] = { all[i], all[i + 1], redis.call('PTTL', string.format('${keysOf('%s').lease}', all[i])), busy }
  end
  local latest = lease(me) and '0' or redis.call('GET', epoch(me)) or '0'
  return { leased and 1 or 0, latest, listed(me) and redis.call('SISMEMBER', displaced, me) or 1, rows }`;
const CLAIM = `${FENCED}
  local times = {}
  for i = 3, #ARGV do
    local owner = redis.call('HGET', rooms, ARGV[i])
    if owner and owner ~= me then times[i - 2] = ''
    else times[i - 2] = hold(ARGV[i], owner and redis.call('HGET', since, ARGV[i]) or now()) end
  end
  return times`;
// The node that loses a room is marked as displaced and not fenced, as fencing would cost it its other rooms.
const REASSERT = `${FENCED}
  redis.call('SREM', displaced, me)
  redis.call('HSET', rooms, ' ' .. me, '')
  local lost = {}
  for i = 3, #ARGV, 2 do
    local room, time = ARGV[i], ARGV[i + 1]
    local owner = redis.call('HGET', rooms, room) or me
    if owner == me then hold(room, time)
    elseif tonumber(time) > tonumber(redis.call('HGET', since, room) or time) then
      redis.call('SADD', displaced, owner)
      hold(room, time)
    else lost[#lost + 1] = room end
  end
  return lost`;
// The room's time of acquisition must match, so a transfer that arrives after `TAKE_BACK` does nothing.
const TRANSFER = `${FENCED}
  if redis.call('HGET', since, ARGV[3]) ~= ARGV[4] then return '' end
  return hold(ARGV[3], now())`;
const TAKE_BACK = `${FENCED}
  local owner = redis.call('HGET', rooms, ARGV[3]) or me
  if owner == ARGV[4] then redis.call('SADD', displaced, owner)
  elseif owner ~= me then return '' end
  return hold(ARGV[3], now())`;
const RELEASE = `${FENCED}
  if redis.call('HGET', rooms, ARGV[3]) == me then free(ARGV[3]) end`;
const TAKE = `${FENCED}
  local owner = redis.call('HGET', rooms, ARGV[3]) or ARGV[4]
  if lease(ARGV[4]) or (owner ~= me and lease(owner)) then return '' end
  if redis.call('HEXISTS', records(ARGV[4]), ARGV[5]) == 0 then return '' end
  redis.call('INCR', epoch(ARGV[4]))
  if owner ~= me and owner ~= ARGV[4] then redis.call('INCR', epoch(owner)) end
  return hold(ARGV[3], now())`;
const DELETE_TAKEN_RECORD = `${FENCED}
  if lease(ARGV[4]) or redis.call('HGET', rooms, ARGV[3]) ~= me then return end
  redis.call('INCR', epoch(ARGV[4]))
  redis.call('HDEL', records(ARGV[4]), ARGV[5])`;
const REMOVE_NODE = `${FENCED}
  if lease(ARGV[3]) or redis.call('HDEL', nodes, ARGV[3]) == 0 then return 0 end
  redis.call('INCR', epoch(ARGV[3]))
  for i = 4, #ARGV do
    local text = redis.call('HGET', records(ARGV[3]), ARGV[i])
    if text then redis.call('HSET', string.format('${keysOf('%s').damaged}', ARGV[3]), ARGV[i], text) end
  end
  redis.call('DEL', records(ARGV[3]), string.format('${keysOf('%s').holder}', ARGV[3]))
  redis.call('SREM', displaced, ARGV[3])
  redis.call('HDEL', rooms, ' ' .. ARGV[3])
  local all = redis.call('HGETALL', rooms)
  for i = 1, #all, 2 do if all[i + 1] == ARGV[3] then free(all[i]) end end
  return 1`;
const LOOK_UP = `${PRELUDE}
  local owner = redis.call('HGET', rooms, ARGV[3])
  if owner then return { owner, 1 } end
  for i = 4, #ARGV do
    local report = redis.call('HGET', nodes, ARGV[i]) or ''
    -- The first release reports no protocol, and does not mark its rooms as listed.
    if report == '' or (report:find('"protocol"') and not listed(ARGV[i])) then return { '', 0 } end
  end
  return { '', leased and 1 or 0 }`;
const DISCARD = `${FENCED}
  if lease(ARGV[3]) then return 0 end
  redis.call('INCR', epoch(ARGV[3]))
  local shelved = string.format('${keysOf('%s').shelved}', ARGV[3])
  local text = redis.call('HGET', records(ARGV[3]), ARGV[4])
  if text and ARGV[5] == 'shelve' then
    redis.call('HSET', shelved, ARGV[4], text)
    redis.call('EXPIRE', shelved, ${SHELF_LIFE})
  end
  return redis.call('HDEL', records(ARGV[3]), ARGV[4])`;
const RESERVE = `
  redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ${RESERVATION})
  return redis.call('GET', KEYS[1])`;

/**
 * The cluster's lists in Redis: its nodes, and the owner of each room. Only a node with a lease can change
 * them.
 */
export class Directory {
  /** A copy of this node's entries in `SINCE`, from which they are restored if Redis loses its data. */
  private readonly since = new Map<string, string>();

  constructor(private readonly store: RedisStore) {}

  /** Publishes `report`, if given, and reads everyone's. */
  async readNodes(report: NodeReport | undefined): Promise<NodeList> {
    const { epoch } = this.store;
    const reply = await this.run(READ_NODES, report ? JSON.stringify(report) : '');
    type Row = [id: string, report: string, lease: number, busy: number];
    const [leased, latest, displaced, rows] = reply as [number, string, number, Row[]];
    return {
      leased: leased === 1,
      fencedAt: Number(latest) > epoch ? Number(latest) : undefined,
      displaced: displaced === 1,
      nodes: rows.map(([id, json, lease, busy]) => ({
        id,
        report: json ? JSON.parse(json) : undefined,
        lease: Math.max(0, lease),
        busy: busy === 1,
      })),
    };
  }

  /**
   * Finds a room's owner. A room that is not listed is `certain` not to exist only if this node has its lease
   * and each of `peers` has a report and has listed its rooms, as otherwise Redis may have lost its data a moment ago.
   */
  async lookUp(room: string, peers: Iterable<string>): Promise<{ owner?: string; certain: boolean }> {
    const [owner, certain] = (await this.run(LOOK_UP, room, ...peers)) as [string, number];
    return { owner: owner || undefined, certain: certain === 1 };
  }

  /** The rooms that the directory lists as this node's. */
  async own(): Promise<Set<string>> {
    const entries = Object.entries(await this.store.redis.hgetall(ROOMS));
    return new Set(entries.flatMap(([room, node]) => (node === this.store.node ? room : [])));
  }

  /** Claims the rooms that have no owner. Returns the ones that belong to another node. */
  async claim(rooms: readonly string[]): Promise<string[]> {
    const times = (await this.run(CLAIM, ...rooms)) as string[];
    return rooms.filter((room, index) => !this.note(room, times[index]));
  }

  /**
   * Claims again the rooms that this node runs, and returns the ones that belong to another. A Redis that
   * lost its data has forgotten who was fenced, so if two nodes run one room, the one that acquired it later
   * keeps it.
   */
  async reassert(rooms: readonly string[]): Promise<string[]> {
    const claims = rooms.flatMap((room) => [room, this.since.get(room) ?? '0']);
    return (await this.run(REASSERT, ...claims)) as string[];
  }

  /** When this node acquired a room. Giving this to another node allows it one `transfer`. */
  sinceOf(room: string): string {
    return this.since.get(room) ?? '';
  }

  /** Takes a room that its owner is handing over. Returns false if the owner has taken the offer back. */
  async transfer(room: string, since: string): Promise<boolean> {
    return this.note(room, (await this.run(TRANSFER, room, since)) as string);
  }

  /** Keeps a room whose handover failed, whether or not `peer` had already taken it. */
  async takeBack(room: string, peer: string): Promise<boolean> {
    return this.note(room, (await this.run(TAKE_BACK, room, peer)) as string);
  }

  async release(room: string): Promise<void> {
    this.since.delete(room);
    await this.run(RELEASE, room);
  }

  /** Returns the node that is to create the room: `node`, unless the room was just reserved for another. */
  async reserve(room: string, node: string): Promise<string> {
    return (await this.store.redis.eval(RESERVE, 1, `weir:promise:${room}`, node)) as string;
  }

  recordsOf(node: string): Promise<Record<string, string>> {
    return this.store.redis.hgetall(keysOf(node).records);
  }

  /**
   * Takes a room from a node that has no lease, and fences that node. `record` is the key of the room's
   * record. Returns false if that node is back, or another node took the room first.
   */
  async take(room: string, from: string, record: string): Promise<boolean> {
    return this.note(room, (await this.run(TAKE, room, from, record)) as string);
  }

  /**
   * Deletes a dead node's record of a room that this node has stored, so that the room is taken only once.
   */
  async deleteTakenRecord(room: string, from: string, record: string): Promise<void> {
    await this.run(DELETE_TAKEN_RECORD, room, from, record);
  }

  /**
   * Deletes a dead node's record that no node will take, or moves it to that node's shelf. Returns whether it
   * did.
   */
  async discard(from: string, record: string, shelve: boolean): Promise<boolean> {
    return (await this.run(DISCARD, from, record, shelve ? 'shelve' : '')) === 1;
  }

  /**
   * Deletes what is left of a node whose rooms have been taken, and sets its `damaged` records aside. Returns
   * false if the node is back, or already removed.
   */
  async removeNode(node: string, damaged: readonly string[]): Promise<boolean> {
    return (await this.run(REMOVE_NODE, node, ...damaged)) === 1;
  }

  /**
   * Remembers when a room was granted, and returns whether it was. A script returns no time for a refused
   * room.
   */
  private note(room: string, time: string | undefined): boolean {
    if (time) this.since.set(room, time);
    return Boolean(time);
  }

  private run(script: string, ...args: string[]): Promise<unknown> {
    const { redis, node, epoch } = this.store;
    return redis.eval(script, 4, NODES, ROOMS, SINCE, DISPLACED, node, epoch, ...args);
  }
}
