import { Refusal } from '../../../base/refusal.ts';
import type { StoredRecord } from '../../../storage/format.ts';
import type { RedisStore } from '../../../storage/redis/store.ts';
import { refusalFor } from '../../../storage/writer.ts';
import type { Events } from '../../events.ts';
import { type FoundRoom, findRooms, keyOf } from '../../service/archive.ts';
import type { RoomRegistry, Rooms } from '../../service/rooms.ts';
import type { Hosting } from '../hosting/hosting.ts';
import type { Directory } from './directory.ts';

const TAKEN = 'Another node has the room now.';

/**
 * Keeps the directory's list of this node's rooms correct: claims new rooms, takes over those of a dead node,
 * and closes those that another node has taken.
 */
export class RoomOwnership implements RoomRegistry {
  readonly counts = { taken: 0, surrendered: 0 };
  /** False when the directory may lack some of this node's rooms, or list some that have closed. */
  registered = false;

  constructor(
    private readonly store: RedisStore,
    private readonly directory: Directory,
    private readonly rooms: Rooms,
    private readonly hosting: Hosting,
    private readonly events: Events,
    private readonly successors: () => unknown[],
  ) {}

  get node(): string {
    return this.store.node;
  }

  get hasSuccessor(): boolean {
    return this.successors().length > 0;
  }

  async claim(id: string): Promise<void> {
    const [taken] = await this.directory.claim([id]).catch((error: Error) => {
      this.registered = false;
      throw refusalFor(error);
    });
    if (taken) throw new Refusal('conflict', `There is already a room "${id}".`);
    this.hosting.close(id, TAKEN);
  }

  release(id: string): void {
    this.directory.release(id).catch(() => {
      this.registered = false;
    });
  }

  /**
   * Claims the stored rooms before they are restored, and deletes those that another node has taken
   * meanwhile.
   */
  async reclaim(): Promise<void> {
    const { archive } = this.rooms;
    const stored = findRooms(archive.state.records).map(({ description }) => description.id);
    for (const id of await this.directory.claim(stored)) archive.forgetRoom(id);
  }

  /** Makes the directory list exactly this node's rooms, and closes any that belong to another node. */
  async register(): Promise<void> {
    const { directory, rooms } = this;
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
    const own = await this.directory.own();
    this.surrender(this.rooms.all().flatMap(({ id }) => (own.has(id) ? [] : id)));
    this.store.epoch = epoch;
  }

  /**
   * Takes over a dead node's rooms, and deletes its records once other nodes have stored them all. Returns
   * the keys of the corrupt records that were set aside.
   */
  async inherit(from: string): Promise<string[]> {
    const { format } = this.rooms.archive.state.storage;
    const records = new Map<string, StoredRecord>();
    const damaged: string[] = [];
    for (const [key, text] of Object.entries(await this.directory.recordsOf(from))) {
      const record = format.read(key, text);
      if (record) records.set(key, record);
      else damaged.push(key);
    }
    const found = findRooms(records);
    const outcomes = await Promise.allSettled(found.map((room) => this.inheritRoom(from, room)));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
    return found.length === 0 && (await this.directory.removeNode(from, damaged)) ? damaged : [];
  }

  /**
   * Opens a dead node's room without its legs. Their SDP has that node's address, and only its local marker
   * could show that their SRTP indices are safe.
   */
  private async inheritRoom(from: string, { description, createdAt, legs }: FoundRoom): Promise<void> {
    const { directory, rooms, events, node } = this;
    const room = description.id;
    const record = keyOf('room', room);
    const take = async (): Promise<boolean> => {
      const taken = await directory.take(room, from, record);
      if (taken) this.hosting.close(room, TAKEN);
      return taken;
    };
    if (!rooms.isTaken(room) && (await rooms.open(description, createdAt, take))) {
      this.counts.taken++;
      const ids = legs.map(({ leg }) => leg.id);
      events.publish({ type: 'room.moved', room, from, node, legs: ids });
      const detail = `Node ${from} was lost.`;
      for (const leg of ids) events.publish({ type: 'leg.left', room, leg, reason: 'relay-lost', detail });
    }
    if (rooms.find(room)) await directory.deleteTakenRecord(room, from, record);
  }

  private surrender(ids: readonly string[]): void {
    for (const id of ids) {
      const room = this.rooms.find(id);
      if (!room) continue;
      this.counts.surrendered++;
      // If the worker is down, the room is already gone from it.
      room.worker.call('closeRoom', id).catch(() => {});
      this.rooms.forget(room, 'moved');
    }
  }
}
