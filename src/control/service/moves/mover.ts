import { setTimeout as sleep } from 'node:timers/promises';
import type { FastifyBaseLogger } from 'fastify';
import type { Events } from '../../events.ts';
import type { Drain } from '../drain.ts';
import { ignoreGone, ignoreRefusal, type RoomRecord } from '../records.ts';
import { waitForData } from '../relays/trunks.ts';
import type { Rooms } from '../rooms.ts';
import type { LegMoves } from './leg-moves.ts';

/** How often the rooms are checked for legs or rooms to move, in ms. */
const INTERVAL = 200;
/** How many rooms are worked on at once, so that a drain does not swamp the node that takes them. */
const CONCURRENCY = 16;
/** How long a handover waits for data messages to leave this node, in ms. Busy channels always have some. */
const DATA_WAIT = 2000;

export interface MoverContext {
  readonly rooms: Rooms;
  readonly moves: LegMoves;
  readonly drain: Drain;
  readonly events: Events;
  readonly log: FastifyBaseLogger;
  /** Whether any node that could take a room is connected. */
  hasSuccessor(): boolean;
  /**
   * Gives a room to another node, if one takes it. `prepare` runs first, inside `room.change`, and may
   * decline.
   */
  handOver(room: RoomRecord, prepare: () => Promise<string[] | undefined>, isLast: boolean): Promise<void>;
}

/**
 * Takes this node's rooms off draining nodes. It first moves their legs, while the room stays here, so that a
 * call outlives the failure of the new node. If this node is the one draining, it then hands each room over.
 */
export class Mover {
  private timer: NodeJS.Timeout | undefined;
  private pass: Promise<void> | undefined;

  constructor(private readonly context: MoverContext) {
    const { events, rooms, moves, drain } = context;
    events.subscribe((event, isOwn) => {
      const room = isOwn && event.type === 'leg.reached' && rooms.find(event.room);
      if (room)
        void this.guard(
          room,
          room.change(() => moves.complete(room, event.leg)),
        );
    });
    drain.onBegin(() => this.tick());
    drain.onEnd(() => this.finish());
  }

  start(): void {
    this.timer = setInterval(() => this.tick(), INTERVAL).unref();
  }

  stop(): void {
    clearInterval(this.timer);
  }

  private tick(): void {
    const { rooms, drain } = this.context;
    // Only this node's drain concerns a room that has no other relay.
    const concerned = (room: RoomRecord): unknown =>
      drain.deadline || room.secondaries.size + room.stranded.size > 0;
    this.pass ??= this.forEach(rooms.all().filter(concerned), (room) => this.tend(room)).finally(() => {
      this.pass = undefined;
    });
  }

  private async tend(room: RoomRecord): Promise<void> {
    const { moves, drain, hasSuccessor, handOver } = this.context;
    if (moves.needsReview(room)) await room.change(() => moves.review(room));
    // A handover reopens the guests' sockets, so it waits until they have been told what their new
    // connections carry.
    const isReady = (): boolean =>
      room.stranded.size + room.captures.size === 0 &&
      [...room.legs.values()].every(({ id, place }) => place?.node && !moves.isInMotion(room, id));
    if (!drain.deadline || !hasSuccessor() || !isReady()) return;
    await Promise.race([waitForData(room, room.worker), sleep(DATA_WAIT)]);
    await handOver(room, async () => (isReady() ? [] : undefined), false);
  }

  /** Hands over every room that is left at the end of the drain, and ends the legs that have not moved. */
  private async finish(): Promise<void> {
    const { rooms, moves, hasSuccessor, handOver } = this.context;
    this.stop();
    await this.pass;
    await this.forEach(rooms.all(), async (room) => {
      if (!hasSuccessor()) return;
      const prepare = async (): Promise<string[]> => {
        await moves.settle(room);
        const ids = localLegs(room);
        await Promise.all(
          ids.map((id) => room.call(room.leg(id), 'closeLeg', room.id, id).catch(ignoreGone)),
        );
        for (const id of ids)
          rooms.forgetLeg(room, id, 'relay-lost', 'It had not moved when the drain timed out.');
        return ids;
      };
      await handOver(room, prepare, true);
    });
  }

  private async forEach(queue: RoomRecord[], task: (room: RoomRecord) => Promise<void>): Promise<void> {
    const work = async (): Promise<void> => {
      for (let room = queue.pop(); room; room = queue.pop()) await this.guard(room, task(room));
    };
    await Promise.all(Array.from({ length: CONCURRENCY }, work));
  }

  /** A refusal means that a room, worker or node has gone, and the next pass sees what is left to do. */
  private async guard(room: RoomRecord, work: Promise<void>): Promise<void> {
    await work
      .catch(ignoreRefusal)
      .catch((err: unknown) => this.context.log.error({ err, room: room.id }, 'Moving a room failed'));
  }
}

/** The ids of the legs that run on this node. */
function localLegs(room: RoomRecord): string[] {
  return [...room.legs.values()].flatMap(({ id, place }) => (place?.node ? [] : id));
}
