import { setTimeout as sleep } from 'node:timers/promises';
import type { FastifyBaseLogger } from 'fastify';
import type { RoomRecord } from '../../service/records.ts';
import type { Rooms } from '../../service/rooms.ts';
import type { RoomOwnership } from '../directory/room-ownership.ts';
import type { Peer } from '../rpc/peer.ts';

/** How long a handover waits for the room's requests that are under way, in ms. */
const REQUEST_WAIT = 500;
const REQUEST_POLL = 10;
/**
 * How long the node stays after its last handover, in ms, to pass on requests that were already sent to it.
 */
const LINGER = 500;
/** How long a room waits after every node has refused it, in ms. */
const RETRY_DELAY = 2000;

export interface HandoverContext {
  readonly rooms: Rooms;
  readonly ownership: RoomOwnership;
  readonly log: FastifyBaseLogger;
  /** The nodes that have space for a room with this many legs, the least loaded first. */
  successors(legs: number): Peer[];
}

/** The draining node's side of giving a room to another node. The room's media must already run elsewhere. */
export class Handover {
  count = 0;
  /** How many HTTP requests about each room are being answered here. */
  private readonly requests = new Map<string, number>();
  private readonly refusedAt = new WeakMap<RoomRecord, number>();
  private lastAt = Number.NEGATIVE_INFINITY;

  constructor(private readonly context: HandoverContext) {}

  /** Counts a request about a room as under way, until the returned function is called. */
  enter(room: string): () => void {
    this.requests.set(room, (this.requests.get(room) ?? 0) + 1);
    return () => {
      const left = (this.requests.get(room) ?? 1) - 1;
      if (left > 0) this.requests.set(room, left);
      else this.requests.delete(room);
    };
  }

  /** `prepare` returns the ids of the legs that it has ended, or undefined to keep the room for now. */
  async handOver(
    room: RoomRecord,
    prepare: () => Promise<string[] | undefined>,
    isLast: boolean,
  ): Promise<void> {
    if (!isLast && performance.now() < (this.refusedAt.get(room) ?? -RETRY_DELAY) + RETRY_DELAY) return;
    // New requests wait from here on, and are then passed to whichever node has the room.
    room.leaving = true;
    try {
      const deadline = performance.now() + REQUEST_WAIT;
      while (this.requests.has(room.id) && performance.now() < deadline) await sleep(REQUEST_POLL);
      await room.change(async () => {
        const ended = await prepare();
        if (!ended) return;
        for (const peer of this.candidates(room)) if (await this.offer(room, peer, ended)) return;
        this.refusedAt.set(room, performance.now());
      });
    } finally {
      room.leaving = false;
    }
  }

  async linger(): Promise<void> {
    const left = this.lastAt + LINGER - performance.now();
    if (left > 0) await sleep(left);
  }

  /** The node that runs most of the room's legs comes first, because its relay needs no new trunk. */
  private candidates(room: RoomRecord): Peer[] {
    const legs = [...room.legs.values()];
    const legsOn = ({ id }: Peer): number => legs.filter(({ place }) => place?.node === id).length;
    return this.context.successors(legs.length).sort((a, b) => legsOn(b) - legsOn(a));
  }

  private async offer(room: RoomRecord, peer: Peer, ended: string[]): Promise<boolean> {
    const { rooms, ownership, log } = this.context;
    const { description, createdAt, legs, secondaries } = room;
    // The room is counted until the node's next report, so that many rooms are spread.
    peer.report.rooms++;
    try {
      const connection = await peer.reach();
      await connection.call('adoptRoom', {
        description,
        createdAt,
        since: ownership.sinceOf(room.id),
        legs: [...legs.values()],
        offers: [...room.offers],
        relays: [...secondaries.values()].flatMap(({ place }) => (place.node ? place : [])),
      });
    } catch (error) {
      log.warn(
        { room: room.id, node: peer.id, cause: (error as Error).message },
        'A node did not take a room',
      );
      await ownership.takeBack(room.id, peer.id);
      return false;
    }
    this.count++;
    this.lastAt = performance.now();
    rooms.handOver(room, peer.id, ended);
    return true;
  }
}
