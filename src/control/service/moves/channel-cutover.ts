import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { CutoverPlan } from '../../../leg/data/cutover.ts';
import { ignoreRefusal, type RoomRecord } from '../records.ts';

const POLL_INTERVAL = 10;
/** The client gives an attempt up sooner than this, in ms. */
const TIMEOUT = 15_000;

/**
 * Cuts a moving leg's data channels over to its standby. Resolves with how many messages each old channel was
 * sent; with no counts if the old relay is lost; or with undefined if it cannot be done or `signal` aborts.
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
  const deadline = performance.now() + TIMEOUT;
  while (move && room.moves.get(id) === move && !signal.aborted && performance.now() < deadline) {
    if (room.stranded.has(id)) return [];
    const [hasArrived, delivered] = await Promise.all([
      room.call(move, 'arriveChannels', room.id, id, plan).catch(ignoreRefusal),
      room.call(room.leg(id), 'departChannels', room.id, id, plan).catch(ignoreRefusal),
    ]);
    if (hasArrived && delivered) return delivered;
    await sleep(POLL_INTERVAL, undefined, { ref: false });
  }
  return undefined;
}

/** Leaves a leg's data channels on its present relay, however far their cutover had come. */
export async function keepChannels(room: RoomRecord, id: string): Promise<void> {
  const leg = room.legs.get(id);
  if (leg) await room.call(leg, 'keepChannels', room.id, id).catch(ignoreRefusal);
}
