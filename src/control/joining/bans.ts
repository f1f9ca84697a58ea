import { Refusal } from '../../base/refusal.ts';
import { MAX_BANNED } from '../../room/description.ts';
import { ignoreGone, type RoomRecord } from '../service/records.ts';
import type { Service } from '../service/service.ts';

/** Each room's latest addition to its list. The next waits for it, as it reads the list that it replaces. */
const additions = new WeakMap<RoomRecord, Promise<unknown>>();

/** Adds a leg's `sub` to its room's `banned`, and then removes every leg of the room that has this `sub`. */
export async function ban(
  { rooms, legs }: Pick<Service, 'rooms' | 'legs'>,
  roomId: string,
  legId: string,
): Promise<void> {
  const room = rooms.record(roomId);
  const { sub } = room.leg(legId).options;
  if (sub === undefined) {
    throw new Refusal('conflict', `Leg "${legId}" did not join with a join token, and has no sub to ban.`);
  }
  const add = async (): Promise<void> => {
    const { banned = [] } = room.description.options;
    if (banned.includes(sub)) return;
    if (banned.length >= MAX_BANNED) {
      throw new Refusal('conflict', `The room is at its limit of ${MAX_BANNED} bans. Shorten its "banned".`);
    }
    await rooms.update(roomId, { banned: [...banned, sub] });
  };
  const added = Promise.allSettled([additions.get(room)]).then(add);
  additions.set(room, added);
  await added;
  const own = [...room.legs.values()].filter(({ options }) => options.sub === sub);
  await Promise.all(own.map(({ id }) => legs.delete(roomId, id).catch(ignoreGone)));
}
