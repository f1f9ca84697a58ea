import { WorkerDown } from '../../plane/thread.ts';
import { describeLeg, type LegRecord, type RoomRecord } from './records.ts';
import type { Rooms } from './rooms.ts';

/**
 * Opens a room and its legs again on a replacement worker, on the ports that they had. Every call is
 * made before the first is awaited, so that no new leg can take one of those ports. What cannot be put
 * back is closed. If the worker dies again, all is kept for the next one, and the result is false.
 */
export async function restoreRoom(rooms: Rooms, room: RoomRecord): Promise<boolean> {
  let survived = true;
  const attempt = (call: Promise<unknown>, giveUp: (cause: string) => void): Promise<unknown> =>
    call.catch((error: Error) => {
      if (error instanceof WorkerDown) survived = false;
      else giveUp(error.message);
    });
  await Promise.all([
    attempt(room.worker.call('putRoom', room.description), () => rooms.forget(room, 'failed')),
    ...[...room.legs.values()].map((leg) =>
      attempt(restoreLeg(room, leg), (cause) => {
        rooms.forgetLeg(room, leg.id, 'failed', `Not restored after a worker's crash. ${cause}`);
      }),
    ),
  ]);
  return survived;
}

async function restoreLeg(room: RoomRecord, leg: LegRecord): Promise<void> {
  const description = describeLeg(leg);
  // Starting the indices again under the same key would reuse keystream (RFC 3711 §9.1).
  if (description.kind !== 'plain')
    throw new Error('Its SRTP state was lost; create it again with new keys.');
  const links = description.links.map((link) => ({ ...link, local: leg.ports[link.id] }));
  await room.worker.call('putLeg', room.id, { ...description, links });
}
