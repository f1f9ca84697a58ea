import type { FastifyBaseLogger } from 'fastify';
import { Refusal } from '../../../base/refusal.ts';
import type { StoredRecord } from '../../../storage/format.ts';
import { isWorthShelving } from '../../../storage/redis/shelf.ts';
import type { RedisStore } from '../../../storage/redis/store.ts';
import { refusalFor } from '../../../storage/writer.ts';
import type { Events, RoomEndReason } from '../../events.ts';
import { DRAINING, type FoundRoom, findRooms, keyOf } from '../../service/archive.ts';
import type { RoomRecord } from '../../service/records.ts';
import type { RoomRegistry, Rooms } from '../../service/rooms.ts';
import type { Hosting } from '../hosting/hosting.ts';
import { ClosedRooms, lifeOf } from './closed-rooms.ts';
import type { Directory } from './directory.ts';
import type { Membership } from './membership.ts';

const TAKEN = 'Another node has the room now.';

export interface OwnershipContext {
  readonly store: RedisStore;
  readonly directory: Directory;
  readonly membership: Membership;
  readonly hosting: Hosting;
  readonly rooms: Rooms;
  readonly events: Events;
  readonly log: FastifyBaseLogger;
  /** Opens, with its legs, a room that a dead node was moving, unless `claim` fails. */
  rescue(from: string, room: FoundRoom, claim: () => Promise<boolean>): Promise<RoomRecord | undefined>;
}

/**
 * Keeps the directory's list of this node's rooms correct: claims new rooms, takes over those of a dead node,
 * and closes those that another node has taken.
 */
export class RoomOwnership implements RoomRegistry {
  readonly counts = { taken: 0, surrendered: 0 };
  /** False when the directory may lack some of this node's rooms, or list some that have closed. */
  registered = false;

  readonly closedRooms = new ClosedRooms();

  constructor(private readonly context: OwnershipContext) {}

  get node(): string {
    return this.context.store.node;
  }

  get hasSuccessor(): boolean {
    return [...this.context.membership.peers.values()].some((peer) => peer.connected && !peer.draining);
  }

  sinceOf(id: string): string {
    return this.context.directory.sinceOf(id);
  }

  /**
   * Makes sure that a room is still this node's after a failed handover. If Redis cannot say, `register`
   * will.
   */
  async takeBack(id: string, peer: string): Promise<void> {
    if (!(await this.context.directory.takeBack(id, peer).catch(() => false))) this.registered = false;
  }

  ended(room: RoomRecord): void {
    const life = lifeOf(room);
    this.closedRooms.add(life);
    for (const peer of this.context.membership.peers.values()) peer.tell('roomsEnded', [life]);
  }

  /**
   * Remembers rooms that have ended on other nodes, and closes any copy that this node kept while it was
   * away.
   */
  onRoomsEnded(lives: readonly string[]): void {
    for (const life of lives) {
      this.closedRooms.add(life);
      const room = this.context.rooms.find(life.split(' ')[0] as string);
      if (room && lifeOf(room) === life) this.close(room, 'deleted');
    }
  }

  async claim(id: string): Promise<void> {
    const [taken] = await this.context.directory.claim([id]).catch((error: Error) => {
      this.registered = false;
      throw refusalFor(error);
    });
    if (taken) throw new Refusal('conflict', `There is already a room "${id}".`);
    this.context.hosting.close(id, TAKEN);
  }

  release(id: string): void {
    this.context.directory.release(id).catch(() => {
      this.registered = false;
    });
  }

  /**
   * Claims the stored rooms before they are restored, and deletes those that another node has taken
   * meanwhile.
   */
  async reclaim(): Promise<void> {
    const { archive } = this.context.rooms;
    const stored = findRooms(archive.state.records).map(({ description }) => description.id);
    for (const id of await this.context.directory.claim(stored)) archive.forgetRoom(id);
  }

  /** Makes the directory list exactly this node's rooms, and closes any that belong to another node. */
  async register(): Promise<void> {
    const { directory, rooms } = this.context;
    this.registered = true;
    try {
      this.surrender(await directory.reassert(rooms.all().map(({ id }) => id)));
      for (const id of await directory.own()) if (!rooms.isTaken(id)) this.release(id);
    } catch (error) {
      this.registered = false;
      throw error;
    }
  }

  /**
   * Recovers from being fenced: closes the rooms that were taken, and only then adopts the epoch that lets
   * this node write. If another room is taken meanwhile, the epoch rises again.
   */
  async recoverFromFencing(epoch: number): Promise<void> {
    const own = await this.context.directory.own();
    this.surrender(this.context.rooms.all().flatMap(({ id }) => (own.has(id) ? [] : id)));
    this.context.store.epoch = epoch;
  }

  /** Takes over a dead node's rooms, and deletes its records once other nodes have stored them all. */
  async inherit(from: string): Promise<void> {
    const { directory, rooms, log } = this.context;
    const { format } = rooms.archive.state.storage;
    const records = new Map<string, StoredRecord>();
    const damaged: string[] = [];
    const foreign = new Map<string, string>();
    for (const [key, text] of Object.entries(await directory.recordsOf(from))) {
      const keyId = format.foreignKeyId(text);
      const record = keyId ? undefined : format.read(key, text);
      if (record) records.set(key, record);
      else if (keyId) foreign.set(key, keyId);
      else damaged.push(key);
    }
    const found = findRooms(records);
    const outcomes = await Promise.allSettled(
      found.map((room) => this.inheritRoom(from, room, records.has(DRAINING))),
    );
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
    if (found.length > 0 || !(await this.shelve(from, foreign))) return;
    for (const key of (await directory.removeNode(from, damaged)) ? damaged : []) {
      log.error({ node: from, key }, "A lost node's record is corrupt, and was set aside");
    }
  }

  /**
   * Shelves a dead node's records that are under another secret, which frees the ids of their rooms. Returns
   * false, and leaves them, while a live node may have that secret. `foreign` maps their keys to the secret's
   * name.
   */
  private async shelve(from: string, foreign: ReadonlyMap<string, string>): Promise<boolean> {
    const { directory, membership, log } = this.context;
    const peers = [...membership.peers.values()];
    for (const keyId of new Set(foreign.values())) {
      if (peers.some(({ report }) => report.keyIds?.includes(keyId) ?? true)) return false;
    }
    const keys = [...foreign.keys()].filter(isWorthShelving);
    const moved = await Promise.all(keys.map((key) => directory.discard(from, key, true)));
    const rooms = keys.filter((key, index) => moved[index] && key.startsWith('room-')).length;
    if (rooms > 0) log.warn({ node: from, rooms }, "A lost node's rooms under another secret were shelved");
    return true;
  }

  /**
   * Opens a dead node's room without its legs. Their SDP has that node's address, and only its local marker
   * could show that their SRTP indices are safe. A node that was draining was moving them, and that goes on.
   */
  private async inheritRoom(from: string, found: FoundRoom, wasDraining: boolean): Promise<void> {
    const { description, createdAt, legs } = found;
    const { node } = this;
    const { directory, rooms, events } = this.context;
    const room = description.id;
    const record = keyOf('room', room);
    if (this.closedRooms.has(lifeOf({ id: room, createdAt }))) {
      await directory.discard(from, record, false);
      return;
    }
    const take = async (): Promise<boolean> => {
      const taken = await directory.take(room, from, record);
      if (taken && !wasDraining) this.context.hosting.close(room, TAKEN);
      return taken;
    };
    const open = (): Promise<RoomRecord | undefined> =>
      wasDraining ? this.context.rescue(from, found, take) : rooms.open(description, createdAt, take);
    const opened = !rooms.isTaken(room) && (await open());
    if (opened) {
      this.counts.taken++;
      const ids = legs.map(({ leg }) => leg.id).filter((id) => !opened.legs.has(id));
      events.publish({ type: 'room.moved', room, from, node, legs: ids });
      const detail = `Node ${from} was lost.`;
      for (const leg of wasDraining ? [] : ids)
        events.publish({ type: 'leg.left', room, leg, reason: 'relay-lost', detail });
    }
    if (rooms.find(room)) await directory.deleteTakenRecord(room, from, record);
  }

  private surrender(ids: readonly string[]): void {
    for (const id of ids) {
      const room = this.context.rooms.find(id);
      // A room that is being handed over is listed as the other node's a moment before it is, so look again
      // later.
      if (room?.leaving) this.registered = false;
      if (!room || room.leaving) continue;
      this.counts.surrendered++;
      this.close(room, 'moved');
    }
  }

  private close(room: RoomRecord, reason: RoomEndReason): void {
    // If the worker is down, the room is already gone from it.
    room.worker.call('closeRoom', room.id).catch(() => {});
    this.context.rooms.forget(room, reason);
  }
}
