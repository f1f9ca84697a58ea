import { Refusal } from '../../../base/refusal.ts';
import type { MediaWorker } from '../../../plane/media-worker.ts';
import { refusalFor } from '../../../storage/writer.ts';
import {
  ignoreGone,
  ignoreRefusal,
  type LegRecord,
  type Place,
  type RoomRecord,
} from '../../service/records.ts';
import { type Relays, trunkAddressOf } from '../../service/relays/relays.ts';
import type { Rooms } from '../../service/rooms.ts';
import type { Settings } from '../../settings.ts';
import type { Directory } from '../directory/directory.ts';
import type { Membership } from '../directory/membership.ts';
import type { HostedLegs, Hosting } from '../hosting/hosting.ts';
import type { HandedRoom, Incoming } from '../rpc/protocol.ts';

const LOST = 'Its node or its relay was lost while the room moved.';

export interface AdoptionContext {
  readonly id: string;
  readonly settings: Settings;
  readonly rooms: Rooms;
  readonly relays: Relays;
  readonly hosting: Hosting;
  readonly directory: Directory;
  readonly membership: Membership;
}

/** Takes over a room from the draining node that owns it. */
export async function adoptRoom(context: AdoptionContext, from: Incoming, handed: HandedRoom): Promise<void> {
  const claim = (): Promise<boolean> =>
    context.directory
      .transfer(handed.description.id, handed.since)
      .catch((error: Error) => Promise.reject(refusalFor(error)));
  if (!(await takeOver(context, handed, claim, from)))
    throw new Refusal('conflict', 'The room has another owner.');
}

/**
 * Opens another node's room with its legs, unless `claim` fails. The relay that this node already runs for the
 * room becomes the primary, so its legs notice nothing. The room's other relays get new trunks to it. A leg
 * that is on none of them is asked to move. `from` is the old owner's connection, if that node is alive.
 */
export async function takeOver(
  context: AdoptionContext,
  handed: Omit<HandedRoom, 'since'>,
  claim: () => Promise<boolean>,
  from?: Incoming,
): Promise<RoomRecord | undefined> {
  const { id: node, settings, rooms, relays, hosting } = context;
  const { description, createdAt, legs } = handed;
  if (rooms.legCount + legs.length > settings.maxLegs)
    throw new Refusal('exhausted', 'It is at its limit of legs.');
  const primary = handed.relays.find((place) => place.node === node);
  let lost: string[] = [];
  const room = await rooms.open(description, createdAt, claim, {
    worker: primary?.worker,
    fill(room) {
      lost = takeOwnRelays(context, room, handed, hosting.release(room.id, from));
      for (const [leg, offer] of handed.offers) room.offers.set(leg, offer);
    },
  });
  if (!room) return undefined;
  for (const id of lost) strand(context, room, id, LOST);

  await room.change(async () => {
    // If the relay was closed a moment ago, the room must be opened again.
    await room.worker.call('putRoom', description).catch(ignoreGone);
    const others = handed.relays.filter((place) => place.node !== node);
    const gone = await Promise.all(others.map((place) => takeRemoteRelay(context, room, place)));
    const successors = [...room.secondaries.keys()];
    if (primary) await room.worker.call('closeTrunk', room.id, primary.relay, successors).catch(ignoreGone);
    for (const id of gone.flat()) strand(context, room, id, LOST);
    await Promise.all(
      [...room.secondaries.values()].map((secondary) => relays.reconnectTrunk(room, secondary)),
    );
    relays.tidy(room);
  });
  // If the store is down, the legs are written when it returns.
  await rooms.archive.state.flushed().catch(ignoreRefusal);
  return room;
}

/** Gives a leg that no relay runs its time to move to one. A leg that ng made cannot, and ends. */
export function strand({ rooms }: AdoptionContext, room: RoomRecord, id: string, detail: string): void {
  const leg = room.legs.get(id);
  if (!leg || leg.signalling !== undefined) {
    rooms.forgetLeg(room, id, 'relay-lost', detail);
    return;
  }
  room.strand(id, detail);
  rooms.archive.noteLeg(room.id, room.leg(id));
}

/**
 * Enters the legs, and the relays on this node. Returns the ids of the legs that those relays no longer have,
 * or that are on no relay.
 */
function takeOwnRelays(
  { id: node, settings, rooms }: AdoptionContext,
  room: RoomRecord,
  handed: Pick<HandedRoom, 'legs' | 'relays'>,
  hosted: ReadonlyMap<MediaWorker, HostedLegs>,
): string[] {
  const places = new Map<number, Place | undefined>();
  const running: HostedLegs = new Map();
  for (const [worker, legs] of hosted) {
    const old = handed.relays.find((place) => place.node === node && place.worker === worker.index);
    if (!old) {
      // It has only standby legs. If the worker is down, they are gone already.
      worker.call('closeRoom', room.id).catch(() => {});
      continue;
    }
    const place = worker === room.worker ? undefined : { relay: old.relay, worker: worker.index };
    places.set(old.relay, place);
    const addresses = { announce: settings.announce, trunkAddress: trunkAddressOf(settings) };
    if (place) room.secondaries.set(place.relay, { place, worker, ...addresses });
    for (const [id, checkpoint] of legs) running.set(id, checkpoint);
  }
  const isOwn = ({ place }: LegRecord): boolean => place?.node === node;
  for (const old of handed.legs) {
    const leg = isOwn(old) ? { ...old, place: places.get((old.place as Place).relay) } : old;
    room.legs.set(leg.id, leg);
    // The checkpoint is stored first: a secure leg that was restored without it would reuse SRTP indices.
    rooms.archive.beginLeg(room.id, leg.id, running.get(leg.id));
    rooms.archive.noteLeg(room.id, leg);
  }
  const isLost = (leg: LegRecord): boolean =>
    isOwn(leg) ? !running.has(leg.id) : !handed.relays.some(({ relay }) => relay === leg.place?.relay);
  return handed.legs.filter(isLost).map(({ id }) => id);
}

/** Takes control of a relay on a third node. Returns the ids of the legs that it no longer has. */
export async function takeRemoteRelay(
  { membership }: AdoptionContext,
  room: RoomRecord,
  place: Place,
): Promise<string[]> {
  const peer = membership.peers.get(place.node as string);
  const taken = await peer?.adoptRelay(room.id, place.worker).catch(ignoreRefusal);
  if (peer && taken) {
    const { announce, reach, linkAddress: trunkAddress } = peer.report;
    room.secondaries.set(place.relay, { place, worker: taken.worker, announce, reach, trunkAddress });
  }
  return room.legsAt(place).flatMap(({ id }) => (taken?.legs.includes(id) ? [] : id));
}
