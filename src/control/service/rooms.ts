import { randomUUID } from 'node:crypto';
import { Refusal } from '../../base/refusal.ts';
import type { MediaWorker } from '../../plane/media-worker.ts';
import type { Plane } from '../../plane/plane.ts';
import type { RoomDescription } from '../../room/description.ts';
import type { Events, LegEndReason, RoomEndReason } from '../events.ts';
import type { NewRoom, Page, PageQuery, Room, RoomChange } from '../schemas.ts';
import type { Settings } from '../settings.ts';
import type { Archive } from './archive.ts';
import type { Drain } from './drain.ts';
import {
  ignoreGone,
  type LegRecord,
  LONGEST_TIMER,
  noSuchRoom,
  RoomMoved,
  RoomRecord,
  type Secondary,
} from './records.ts';
import { limitRoomPage, viewPage, viewRoom } from './views.ts';

/** The cluster's list of room ids, which keeps two nodes from using the same one. */
export interface RoomRegistry {
  readonly node: string;
  /** Whether another node would take this one's rooms. */
  readonly hasSuccessor: boolean;
  /** Reserves the id for this node, or rejects with a `Refusal`. */
  claim(id: string): Promise<void>;
  release(id: string): void;
  /** Tells the cluster that a room has ended, so that no old record or copy brings it back. */
  ended(room: RoomRecord): void;
}

/** This server's rooms, and the legs in them. */
export class Rooms {
  /** The cluster's list of room ids; absent outside a cluster. */
  registry: RoomRegistry | undefined;
  /** Called when a room is put back on an empty worker, before any of its legs is. */
  onReopen: ((room: RoomRecord) => void) | undefined;
  relaysLost = 0;
  private readonly records = new Map<string, RoomRecord>();
  /** Rooms that their worker has yet to acknowledge. Their ids are taken. */
  private readonly opening = new Set<string>();
  private readonly countOn = new Map<MediaWorker, number>();
  private readonly expiries = new Map<RoomRecord, NodeJS.Timeout>();
  /** The ids of the rooms that this node has handed to others during its drain. */
  readonly handedOver = new Set<string>();
  private readonly enterListeners: ((room: RoomRecord) => void)[] = [];
  private legTotal = 0;

  constructor(
    private readonly settings: Settings,
    private readonly plane: Plane,
    private readonly events: Events,
    readonly archive: Archive,
    private readonly drain: Drain,
    private readonly onError: (error: unknown) => void,
  ) {}

  get legCount(): number {
    return this.legTotal;
  }

  /** Calls `listener` when a room has been created, restored or taken over from another node. */
  onEnter(listener: (room: RoomRecord) => void): void {
    this.enterListeners.push(listener);
  }

  all(): RoomRecord[] {
    return [...this.records.values()];
  }

  find(id: string): RoomRecord | undefined {
    return this.records.get(id);
  }

  isTaken(id: string): boolean {
    return this.records.has(id) || this.opening.has(id);
  }

  record(id: string): RoomRecord {
    const room = this.records.get(id);
    if (!room) throw this.handedOver.has(id) ? new RoomMoved(id) : noSuchRoom(id);
    return room;
  }

  get(id: string): Room {
    return viewRoom(this.record(id));
  }

  list(query: PageQuery): Page<Room> {
    return limitRoomPage(viewPage(this.records.values(), query, viewRoom));
  }

  async create({ id = randomUUID(), mode, ...options }: NewRoom): Promise<Room> {
    const room = await this.open({ id, mode, options }, new Date().toISOString(), async () => {
      await this.registry?.claim(id);
      return true;
    });
    this.events.publish({ type: 'room.created', room: id, mode });
    return viewRoom(room as RoomRecord);
  }

  /**
   * Opens a room, unless `claim` says that it is not this node's. It is empty unless it is `adopted` from
   * another node: then `worker` may already run its primary relay, and `fill` adds its legs.
   */
  async open(
    description: RoomDescription,
    createdAt: string,
    claim: () => Promise<boolean>,
    adopted?: { worker: number | undefined; fill(room: RoomRecord): void },
  ): Promise<RoomRecord | undefined> {
    const { id } = description;
    if (this.isTaken(id)) throw new Refusal('conflict', `There is already a room "${id}".`);
    if (this.handedOver.has(id)) throw new RoomMoved(id);
    this.drain.check();
    this.archive.state.check();
    const { maxRooms } = this.settings;
    if (this.records.size + this.opening.size >= maxRooms) {
      throw new Refusal('exhausted', `The server is at its limit of ${maxRooms} rooms (--max-rooms).`);
    }
    const worker =
      this.plane.workers[adopted?.worker ?? -1] ??
      this.plane.place((candidate) => this.countOn.get(candidate) ?? 0);
    const room = new RoomRecord(description, worker, createdAt);
    this.opening.add(id);
    this.countRoom(worker, 1);
    try {
      if (!(await claim())) return undefined;
      await this.archive.saveRoom(room, room.description);
      await worker.call('putRoom', room.description);
    } catch (error) {
      this.archive.forgetRoom(id);
      this.registry?.release(id);
      throw error;
    } finally {
      this.countRoom(worker, -1);
      this.opening.delete(id);
    }
    adopted?.fill(room);
    this.enter(room);
    return room;
  }

  async update(id: string, change: RoomChange): Promise<Room> {
    const room = this.record(id);
    return room.change(async () => {
      const description = { ...room.description, options: { ...room.description.options, ...change } };
      await this.archive.saveRoom(room, description);
      await room.worker.call('putRoom', description).catch(async (error: unknown) => {
        await this.archive.saveRoom(room, room.description);
        throw error;
      });
      room.description = description;
      // A worker that is down is given the new description when it is replaced.
      await Promise.all(
        room.workers.slice(1).map((worker) => worker.call('putRoom', description).catch(ignoreGone)),
      );
      if (change.emptyTimeout !== undefined) this.scheduleExpiry(room);
      this.events.publish({ type: 'room.updated', room: id });
      return viewRoom(room);
    });
  }

  async delete(id: string): Promise<void> {
    const room = this.record(id);
    await room.change(async () => {
      await this.archive.deleteRoom(id);
      await this.close(room, 'deleted');
    });
  }

  /** Adds a room that is already stored, with any legs that it has. */
  enter(room: RoomRecord): void {
    room.node = this.registry?.node;
    this.records.set(room.id, room);
    this.legTotal += room.legs.size;
    this.countRoom(room.worker, 1);
    this.scheduleExpiry(room);
    for (const listener of this.enterListeners) listener(room);
  }

  /** Records a leg that its worker has opened or updated. */
  keepLeg(room: RoomRecord, leg: LegRecord): void {
    const isNew = !room.legs.has(leg.id);
    room.legs.set(leg.id, leg);
    const subject = { room: room.id, leg: leg.id };
    if (isNew) {
      this.legTotal++;
      this.scheduleExpiry(room);
      this.events.publish({
        type: 'leg.joined',
        ...subject,
        kind: leg.negotiation.leg.kind,
        sub: leg.options.sub,
      });
    } else {
      this.events.publish({ type: 'leg.updated', ...subject });
    }
  }

  /** Records a leg's new place or SDP, which a move has brought about. */
  replaceLeg(room: RoomRecord, leg: LegRecord): void {
    room.legs.set(leg.id, leg);
    this.archive.noteLeg(room.id, leg);
  }

  /** Records that a leg is gone from its worker. */
  forgetLeg(room: RoomRecord, id: string, reason: LegEndReason, detail?: string): void {
    if (!room.legs.has(id)) return;
    this.removeLeg(room, id);
    this.scheduleExpiry(room);
    this.events.publish({ type: 'leg.left', room: room.id, leg: id, reason, detail });
  }

  keepSecondary(room: RoomRecord, secondary: Secondary): void {
    const { place } = secondary;
    room.secondaries.set(place.relay, secondary);
    this.events.publish({ type: 'relay.opened', room: room.id, ...place, node: place.node ?? room.node });
  }

  closeSecondary(room: RoomRecord, secondary: Secondary, reason: 'empty' | 'lost'): void {
    const { place } = secondary;
    room.closeRelay(secondary);
    if (reason === 'lost') this.relaysLost++;
    this.events.publish({
      type: 'relay.closed',
      room: room.id,
      ...place,
      node: place.node ?? room.node,
      reason,
    });
  }

  /**
   * Records that a room is gone from its worker. After a shutdown it comes back empty, here or on another
   * node.
   */
  forget(room: RoomRecord, reason: RoomEndReason): void {
    if (room.closed) return;
    room.closed = true;
    for (const secondary of room.secondaries.values()) room.closeRelay(secondary);
    const movesOn = reason === 'shutdown' && this.registry?.hasSuccessor;
    // The node that took the room has already published `leg.left` for its legs, and their ids may be in use
    // again.
    for (const id of room.legs.keys()) {
      if (reason === 'moved') this.removeLeg(room, id);
      else this.forgetLeg(room, id, movesOn ? 'relay-lost' : 'room-closed');
    }
    this.remove(room);
    if (reason !== 'shutdown') {
      this.archive.forgetRoom(room.id);
      this.registry?.release(room.id);
      if (reason !== 'moved') this.registry?.ended(room);
    }
    this.events.publish({ type: 'room.closed', room: room.id, reason });
  }

  /**
   * Records that another node has taken a room with its legs. `ended` lists the legs that could not go along.
   */
  handOver(room: RoomRecord, node: string, ended: string[]): void {
    if (room.closed) return;
    room.handedOver = room.closed = true;
    this.handedOver.add(room.id);
    const own = [...room.secondaries.values()].filter(({ place }) => !place.node);
    // A worker that is down has lost the room already.
    for (const { worker } of [room, ...own]) worker.call('closeRoom', room.id).catch(() => {});
    for (const id of room.legs.keys()) this.removeLeg(room, id);
    this.remove(room);
    this.archive.forgetRoom(room.id);
    this.events.publish({ type: 'room.moved', room: room.id, from: room.node as string, node, legs: ended });
  }

  /** How long the room may stay empty, in ms; 0 for ever. */
  emptyTimeout(room: RoomRecord): number {
    return 1000 * (room.description.options.emptyTimeout ?? this.settings.emptyTimeout);
  }

  private remove(room: RoomRecord): void {
    this.scheduleExpiry(room);
    this.records.delete(room.id);
    this.countRoom(room.worker, -1);
  }

  private removeLeg(room: RoomRecord, id: string): void {
    room.legs.delete(id);
    room.dropMove(id);
    room.stranded.delete(id);
    room.offers.delete(id);
    this.legTotal--;
    this.archive.forgetLeg(room.id, id);
  }

  private async close(room: RoomRecord, reason: RoomEndReason): Promise<void> {
    await room.worker.call('closeRoom', room.id).catch(ignoreGone);
    this.forget(room, reason);
  }

  private countRoom(worker: MediaWorker, change: number): void {
    this.countOn.set(worker, (this.countOn.get(worker) ?? 0) + change);
  }

  /** Starts the countdown afresh if the room is open and empty, and stops it otherwise. */
  private scheduleExpiry(room: RoomRecord, remaining = this.emptyTimeout(room)): void {
    clearTimeout(this.expiries.get(room));
    this.expiries.delete(room);
    if (room.closed || room.legs.size > 0 || remaining === 0) return;
    const step = Math.min(remaining, LONGEST_TIMER);
    const expire = async (): Promise<void> => {
      // A change that was ahead in the queue may have brought a leg, or a new timeout.
      if (this.expiries.get(room) !== timer) return;
      if (remaining > step) this.scheduleExpiry(room, remaining - step);
      else await this.close(room, 'empty');
    };
    const timer = setTimeout(() => room.change(expire).catch(ignoreGone).catch(this.onError), step);
    this.expiries.set(room, timer.unref());
  }
}
