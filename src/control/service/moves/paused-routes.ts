import { ignoreRefusal, type RoomRecord } from '../records.ts';
import type { Rooms } from '../rooms.ts';

/** Brings a leg's `pausedSources` up to date. They stay as they are if its relay does not answer. */
export async function notePausedSources(rooms: Rooms, room: RoomRecord, id: string): Promise<void> {
  const pausedSources = await room.call(room.leg(id), 'pausedSources', room.id, id).catch(ignoreRefusal);
  const leg = room.legs.get(id);
  if (leg && pausedSources) rooms.replaceLeg(room, { ...leg, pausedSources });
}

/**
 * Call this just before a leg switches relays, which ends the routes to and from it. It notes the pauses of
 * the first, and has each other leg's relay keep the pauses of the second.
 */
export async function keepPauses(rooms: Rooms, room: RoomRecord, moving: string): Promise<void> {
  const keep = async (id: string): Promise<void> => {
    // The routes from a lost relay have ended already, so only the last note knows of them.
    if (!room.stranded.has(moving)) await notePausedSources(rooms, room, id);
    const leg = room.legs.get(id);
    const sources = leg?.pausedSources?.filter((name) => name.startsWith(`${moving} `));
    if (leg && sources?.length)
      await room.call(leg, 'carryPauses', room.id, id, sources).catch(ignoreRefusal);
  };
  const paused = [...room.legs.values()].filter(({ pausedSources }) => pausedSources?.length);
  await Promise.all(paused.map(({ id }) => keep(id)));
}
