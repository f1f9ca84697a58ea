import { isDeepStrictEqual } from 'node:util';
import type { FastifyBaseLogger } from 'fastify';
import type { Plane } from '../../plane/plane.ts';
import { WorkerDown } from '../../plane/thread.ts';
import type { State } from '../../storage/state.ts';
import { CONSENT_MS } from '../../transport/ice/lite.ts';
import type { Settings } from '../settings.ts';
import { type FoundLeg, findRooms } from './archive.ts';
import { describeOnPorts, type LegRecord, type RelayWorker, RoomRecord } from './records.ts';
import { trunkAddressOf } from './relays/relays.ts';
import type { Rooms } from './rooms.ts';

/**
 * Restores the rooms and legs that the previous server stored, except those that have expired or whose SRTP
 * state is unsafe.
 */
export async function restoreServer(
  rooms: Rooms,
  plane: Plane,
  settings: Settings,
  log: FastifyBaseLogger,
): Promise<void> {
  const { state } = rooms.archive;
  for (const { description, createdAt, worker, legs } of findRooms(state.records)) {
    const room = new RoomRecord(description, plane.workers[worker] ?? plane.place(() => 0), createdAt);
    for (const found of legs) {
      const cause = whyNotRestore(found, state, settings);
      if (cause) log.warn({ room: room.id, leg: found.leg.id, cause }, 'A stored leg was not restored');
      else room.legs.set(found.leg.id, found.leg);
    }
    // Only relays on this node are restored: one on another node closed with the connection to it. `Relays`
    // reports its legs as lost later, when other nodes can receive the events.
    for (const { place } of room.legs.values()) {
      const worker = place && !place.node && plane.workers[place.worker];
      if (!worker || (room.workers.includes(worker) && !room.secondaries.has(place.relay))) continue;
      room.secondaries.set(place.relay, {
        place,
        worker,
        announce: settings.announce,
        trunkAddress: trunkAddressOf(settings),
      });
    }
    const timeout = rooms.emptyTimeout(room);
    if (room.legs.size > 0 || timeout === 0 || Date.now() - state.lastAlive < timeout) rooms.enter(room);
  }
  rooms.archive.keepOnly(rooms.all());
  await state.start();
  await Promise.all(
    rooms.all().flatMap((room) => room.workers.map((worker) => restoreRoom(rooms, room, worker))),
  );
  if (rooms.all().length > 0) log.info({ rooms: rooms.all().length, legs: rooms.legCount }, 'Restored');
}

function whyNotRestore(
  { leg, changedAt, checkpoint }: FoundLeg,
  state: State,
  settings: Settings,
): string | undefined {
  const { kind } = leg.negotiation.leg;
  const now = Date.now();
  const idleTimeout = 1000 * (leg.options.idleTimeout ?? settings.idleTimeout);
  const heardAt = Math.max(changedAt, Number(checkpoint?.heardAt ?? 0));
  if (idleTimeout > 0 && now - heardAt > idleTimeout) return 'Its idle timeout has passed.';
  if (kind === 'webrtc' && now - state.lastAlive > CONSENT_MS) return 'Its ICE consent has expired.';
  // Continuing from older indices under the same key would reuse keystream (RFC 3711 §9.1).
  if (kind !== 'plain' && !(checkpoint && state.foundComplete))
    return 'Its SRTP indices are not known for certain.';
  return undefined;
}

/**
 * Opens a room and its legs on an empty worker, on the ports that they had. Every call is made before
 * the first is awaited, so that no new leg can take one of those ports. What cannot be put back is
 * closed. If the worker dies, all is kept for the next one, and the result is false.
 */
export async function restoreRoom(rooms: Rooms, room: RoomRecord, worker: RelayWorker): Promise<boolean> {
  const place = [...room.secondaries.values()].find((secondary) => secondary.worker === worker)?.place;
  let survived = true;
  const attempt = (call: Promise<unknown>, giveUp: (cause: string) => void): Promise<unknown> =>
    call.catch((error: Error) => {
      if (error instanceof WorkerDown) survived = false;
      else giveUp(error.message);
    });
  const opened = attempt(worker.call('putRoom', room.description), () => rooms.forget(room, 'failed'));
  if (worker === room.worker) rooms.onReopen?.(room);
  await Promise.all([
    opened,
    ...room.legsAt(place).map((leg) =>
      attempt(restoreLeg(rooms, room, leg), (cause) => {
        rooms.forgetLeg(room, leg.id, 'failed', `It could not be restored. ${cause}`);
      }),
    ),
  ]);
  return survived;
}

async function restoreLeg(rooms: Rooms, room: RoomRecord, leg: LegRecord): Promise<void> {
  const restored = rooms.archive.checkpointOf(room.id, leg.id);
  // Only a plain leg is restored without a checkpoint.
  if (!restored) rooms.archive.beginLeg(room.id, leg.id);
  const worker = room.workerOf(leg);
  const ports = await worker.call('putLeg', room.id, { ...describeOnPorts(leg), restored });
  if (isDeepStrictEqual(ports, leg.ports)) return;
  await worker.call('closeLeg', room.id, leg.id);
  throw new Error('Its port has moved with --workers or --media-ports.');
}
