import { setTimeout as sleep } from 'node:timers/promises';
import { Refusal } from '../../../base/refusal.ts';
import { offerAgain } from '../../../negotiation/relocate.ts';
import type { FoundRoom } from '../../service/archive.ts';
import {
  hasDtls,
  ignoreRefusal,
  type LegRecord,
  type Place,
  type RoomRecord,
} from '../../service/records.ts';
import { type AdoptionContext, strand, takeOver, takeRemoteRelay } from './adoption.ts';

/** How long a node leaves a room to the node that runs its legs, in ms. That one tries twice a second. */
const HEAD_START = 1500;

/**
 * Completes the handover of a room whose node died while it was draining, from that node's records. The legs
 * that had moved go on as they are, and the others are asked to move here. Returns undefined if `claim` fails.
 */
export async function rescueRoom(
  context: AdoptionContext,
  from: string,
  found: FoundRoom,
  claim: () => Promise<boolean>,
): Promise<RoomRecord | undefined> {
  const { rooms, hosting } = context;
  const { description, createdAt } = found;
  const legs = found.legs.map(({ leg }) => (leg.place?.node ? leg : unmoved(leg, from)));
  const relays = placesOf(legs).filter((place) => place.node !== from);
  if (relays.length > 0 && !hosting.has(description.id)) await sleep(HEAD_START);

  const room = await takeOver(context, { description, createdAt, legs, relays, offers: [] }, claim);
  if (!room) return undefined;
  for (const { leg, checkpoint } of found.legs) {
    // An SDES sender's rollover counters are in its checkpoint.
    if (room.stranded.has(leg.id) && !room.moves.has(leg.id))
      rooms.archive.beginLeg(room.id, leg.id, checkpoint);
  }
  await room.change(() => tidyMoves(context, room, from)).catch(ignoreRefusal);
  return room;
}

/** Takes back the relays on other nodes of the rooms that this node was moving when it was killed. */
export async function recoverRelays(context: AdoptionContext): Promise<void> {
  const { archive } = context.rooms;
  if (!archive.isDraining) return;
  archive.noteDraining(false);
  const recover = async (room: RoomRecord): Promise<void> => {
    for (const place of placesOf([...room.legs.values()]).filter((each) => !room.hasRelay(each))) {
      const lost = await takeRemoteRelay(context, room, place);
      const secondary = room.secondaries.get(place.relay);
      if (!secondary) continue;
      for (const id of lost) strand(context, room, id, 'Its relay lost it during a restart.');
      await context.relays.reconnectTrunk(room, secondary);
    }
    await tidyMoves(context, room, context.id);
  };
  const spread = context.rooms.all().filter((room) => placesOf([...room.legs.values()]).length > 0);
  await Promise.all(spread.map((room) => room.change(() => recover(room)).catch(ignoreRefusal)));
}

/** Clears up after the moves that were under way when a room's node died. */
async function tidyMoves(context: AdoptionContext, room: RoomRecord, from: string): Promise<void> {
  const tidy = async (leg: LegRecord): Promise<void> => {
    const { id } = leg;
    // The record of a move may have been written, and the standby leg not yet activated.
    const isRunning = await room.call(leg, 'legStats', room.id, id).then(
      () => true,
      (error: unknown) => !(error instanceof Refusal && error.kind === 'not-found'),
    );
    if (room.moves.has(id)) return;
    if (!isRunning) strand(context, room, id, `Node ${from} was lost.`);
    const own = room.stranded.has(id) ? undefined : room.workerOf(leg);
    for (const worker of room.workers.filter((each) => each !== own)) {
      await worker.call('closeStandbyLeg', room.id, id);
      // The leg may have been activated there, with its record not yet written.
      if (!own) await worker.call('closeMovedLeg', room.id, id);
    }
  };
  await Promise.all([...room.legs.values()].map((leg) => tidy(leg).catch(ignoreRefusal)));
}

/** A leg that was still on the dead node. Its endpoint may have seen an SDP that was not stored. */
function unmoved(leg: LegRecord, node: string): LegRecord {
  const { negotiation } = leg;
  return {
    ...leg,
    place: { relay: 0, worker: 0, node },
    negotiation: hasDtls(leg) ? negotiation : offerAgain(negotiation, negotiation.origin.version),
  };
}

/** The relays on other nodes than the room's that these legs are on. */
function placesOf(legs: readonly LegRecord[]): Place[] {
  const places = legs.flatMap(({ place }) => (place?.node ? place : []));
  return [...new Map(places.map((place) => [place.relay, place])).values()];
}
