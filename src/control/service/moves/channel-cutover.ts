import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { CutoverPlan } from '../../../leg/data/cutover.ts';
import { ignoreRefusal, type RoomRecord } from '../records.ts';

/** The wait between two looks at the relays, in ms. It grows, as a backlog of messages may take long. */
const POLL = { first: 5, longest: 200, growth: 1.2 };

/**
 * Cuts a moving leg's data channels over to its standby. Resolves with how many messages each old channel was
 * sent; with no counts if the old relay is lost; or with undefined if the move ends or `signal` aborts.
 * It runs outside `room.change`, because it waits for the endpoint.
 */
export async function cutChannelsOver(
  room: RoomRecord,
  id: string,
  channels: CutoverPlan['channels'],
  signal: AbortSignal,
): Promise<number[] | undefined> {
  const plan = { token: randomUUID(), channels };
  const move = room.moves.get(id);
  let wait = POLL.first;
  while (move && room.moves.get(id) === move && !signal.aborted) {
    if (room.stranded.has(id)) return [];
    const [hasArrived, delivered] = await Promise.all([
      room.call(move, 'arriveChannels', room.id, id, plan).catch(ignoreRefusal),
      room.call(room.leg(id), 'departChannels', room.id, id, plan).catch(ignoreRefusal),
    ]);
    if (hasArrived && delivered) return delivered;
    await sleep(wait, undefined, { ref: false });
    wait = Math.min(wait * POLL.growth, POLL.longest);
  }
  return undefined;
}

/** Leaves a leg's data channels on its present relay, however far their cutover had come. */
export async function keepChannels(room: RoomRecord, id: string): Promise<void> {
  const leg = room.legs.get(id);
  if (leg) await room.call(leg, 'keepChannels', room.id, id).catch(ignoreRefusal);
}
