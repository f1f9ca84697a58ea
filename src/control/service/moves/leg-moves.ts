import type { FastifyBaseLogger } from 'fastify';
import type { CheckpointState } from '../../../base/checkpoint.ts';
import { type Negotiation, type NegotiationContext, negotiate } from '../../../negotiation/index.ts';
import { offerAgain, relocate } from '../../../negotiation/relocate.ts';
import type { Events } from '../../events.ts';
import {
  describeLeg,
  describeOnPorts,
  hasDtls,
  ignoreGone,
  ignoreRefusal,
  type LegRecord,
  type Move,
  type Place,
  type RoomRecord,
} from '../records.ts';
import type { Relays } from '../relays/relays.ts';
import type { Rooms } from '../rooms.ts';
import { viewLeg, viewMove } from '../views.ts';
import { keepPauses } from './paused-routes.ts';

/** How long a leg whose relay was lost may take to reach another, in ms. */
const RESCUE_TIMEOUT = 10_000;
/** For how long after a move the leg's streams may still be starting at its new relay, in ms. */
export const SETTLE_TIME = 2000;

export interface LegMovesContext {
  readonly rooms: Rooms;
  readonly relays: Relays;
  readonly events: Events;
  readonly log: FastifyBaseLogger;
  negotiationContext(room: RoomRecord, leg: string, place: Place | undefined): NegotiationContext;
}

/**
 * Moves legs from a relay on a draining node to another relay of their room. A move opens a standby leg
 * there, waits for the endpoint to reach it, and then closes the old leg and activates the new. Call its
 * methods inside `room.change`.
 */
export class LegMoves {
  readonly counts = { completed: 0, cancelled: 0, lost: 0 };
  /** When each leg last completed a move, by the negotiation that it got then. */
  private readonly movedAt = new WeakMap<Negotiation, number>();
  /** The legs whose failure to move has been logged. It is tried again until the drain ends. */
  private readonly failed = new WeakSet<LegRecord>();

  constructor(private readonly context: LegMovesContext) {}

  /** Whether `review` has anything to do. This may be called at any time. */
  needsReview(room: RoomRecord): boolean {
    return (
      room.stranded.size > 0 ||
      [...room.legs.values()].some((leg) => this.isStale(room, leg) || this.shouldBegin(room, leg))
    );
  }

  /** Whether a leg is moving or has just moved. This may be called at any time. */
  isInMotion(room: RoomRecord, id: string): boolean {
    const leg = room.legs.get(id);
    const movedAt = leg && this.movedAt.get(leg.negotiation);
    return room.moves.has(id) || (movedAt !== undefined && performance.now() - movedAt < SETTLE_TIME);
  }

  /** Starts the moves that are due, and redirects or cancels those whose target is lost or draining. */
  async review(room: RoomRecord): Promise<void> {
    let hasTarget = true;
    for (const { id } of [...room.legs.values()]) {
      const wasMoving = this.isStale(room, room.legs.get(id));
      if (wasMoving) this.dropStandby(room, id);
      const stranded = room.stranded.get(id);
      if (stranded && isOverdue(stranded)) this.giveUp(room, id, stranded.detail);
      if (hasTarget && this.shouldBegin(room, room.legs.get(id))) hasTarget = await this.begin(room, id);
      const isCancelled = wasMoving && room.legs.has(id) && !room.moves.has(id) && !room.stranded.has(id);
      // There is no old address at which a stranded leg could wait for its endpoint.
      if (room.stranded.has(id) && !hasDtls(room.leg(id))) await this.complete(room, id);
      if (isCancelled) this.publishCancelled(room, room.leg(id));
    }
    if (!room.closed) this.context.relays.tidy(room);
  }

  /**
   * Answers the offer of a moving WebRTC leg's new connection. Returns undefined if the leg is not moving.
   */
  async answer(
    room: RoomRecord,
    id: string,
    sdp: string,
    checkOffer: (negotiation: Negotiation) => void,
  ): Promise<string | undefined> {
    const move = room.moves.get(id);
    if (!move) return undefined;
    const { port, interface: network } = room.leg(id).negotiation.settings;
    const request = { sdp, port, interface: network };
    const negotiation = negotiate(request, this.context.negotiationContext(room, id, move.place));
    checkOffer(negotiation);
    await this.openStandby(room, id, move, negotiation);
    return viewMove(room, move).sdp;
  }

  /** Switches a leg to its standby, if it has one. */
  async complete(room: RoomRecord, id: string): Promise<void> {
    const { rooms, events } = this.context;
    const move = room.moves.get(id);
    if (!move?.standby || !room.hasRelay(move.place)) return;
    if (move.keepsKeys && room.stranded.has(id)) return;
    await keepPauses(rooms, room, id);
    const old = room.leg(id);
    // The old leg closes first, because a relay ignores a remote leg that has the id of one of its own.
    const last = room.stranded.has(id)
      ? undefined
      : await room.call(old, 'closeMovedLeg', room.id, id).catch(ignoreGone);
    if (room.moves.get(id) !== move) return;
    if (move.keepsKeys && !last) {
      room.strand(id, 'Its relay was lost while it moved.');
      return;
    }
    // A new WebRTC connection has other m-lines and SSRCs. Without a last checkpoint, an SDES leg has new keys,
    // and needs only its sender's rollover counters.
    const restored = hasDtls(old) ? undefined : last || { srtp: move.srtp };
    const leg = { ...old, ...move.standby, place: move.place };
    room.moves.delete(id);
    room.stranded.delete(id);
    if (restored) rooms.archive.beginLeg(room.id, id, restored);
    rooms.replaceLeg(room, leg);
    this.movedAt.set(leg.negotiation, performance.now());
    this.counts.completed++;
    // A guest must be told to switch connections before it is told what the new one carries.
    events.publish({ type: 'leg.moved', room: room.id, leg: id, node: viewLeg(room, leg).node });
    try {
      // After a restart, a record from before the move would bring the old leg back under the same keys.
      if (move.keepsKeys) await rooms.archive.state.flushed();
      await room.call(
        leg,
        'activateLeg',
        room.id,
        { ...describeOnPorts(leg), restored },
        leg.pausedSources ?? [],
      );
    } catch (error) {
      room.call(leg, 'closeStandbyLeg', room.id, id).catch(() => {});
      if (room.legs.has(id)) room.strand(id, (error as Error).message);
    }
    this.context.relays.tidy(room);
  }

  /** Ends every move, as the drain has timed out. A plain or SDES leg goes on at its new address. */
  async settle(room: RoomRecord): Promise<void> {
    for (const id of [...room.moves.keys()]) {
      if (room.moves.has(id) && !hasDtls(room.leg(id))) await this.complete(room, id);
      room.dropMove(id);
    }
    for (const [id, { detail }] of room.stranded) this.giveUp(room, id, detail);
  }

  private isStale(room: RoomRecord, leg: LegRecord | undefined): boolean {
    const move = leg && room.moves.get(leg.id);
    if (!move) return false;
    if (room.stranded.has(leg.id)) return move.keepsKeys || !room.hasRelay(move.place);
    return !this.context.relays.takesLegs(room, move.place);
  }

  /** A leg that a SIP proxy made by ng stays: the proxy cannot be told of a new address. */
  private shouldBegin(room: RoomRecord, leg: LegRecord | undefined): boolean {
    if (!leg || room.moves.has(leg.id)) return false;
    if (room.stranded.has(leg.id)) return true;
    const isDraining = room.hasRelay(leg.place) && !this.context.relays.takesLegs(room, leg.place);
    return isDraining && leg.signalling === undefined;
  }

  /** Returns false if the room has no relay that could take the leg. */
  private async begin(room: RoomRecord, id: string): Promise<boolean> {
    const { relays, events, log } = this.context;
    // A stranded leg is better off on this node's draining relay than on none.
    const target =
      (await relays.findSpace(room)) ?? (room.stranded.has(id) ? { place: undefined } : undefined);
    const leg = room.legs.get(id);
    if (!target || !leg) return target !== undefined || room.stranded.size > 0;
    const move: Move = { place: target.place };
    room.moves.set(id, move);
    if (!hasDtls(leg)) {
      await this.openRelocated(room, leg, move).catch((error: Error) => {
        room.dropMove(id);
        relays.backOff(room);
        if (!this.failed.has(leg))
          log.warn({ room: room.id, leg: id, cause: error.message }, 'A leg cannot move');
        this.failed.add(leg);
      });
    }
    if (room.moves.get(id) !== move) return true;
    events.publish({ type: 'leg.moving', room: room.id, leg: id, ...viewMove(room, move) });
    return true;
  }

  private async openRelocated(room: RoomRecord, leg: LegRecord, move: Move): Promise<void> {
    const { rooms, negotiationContext } = this.context;
    move.keepsKeys =
      leg.negotiation.leg.kind === 'sdes' && !room.stranded.has(leg.id) && rooms.archive.state.health.up;
    const negotiation = relocate(
      leg.negotiation,
      negotiationContext(room, leg.id, move.place),
      move.keepsKeys,
    );
    // SRTP from a long call cannot be authenticated without the sender's rollover counters.
    move.srtp = (await this.checkpointOf(room, leg))?.srtp;
    await this.openStandby(room, leg.id, move, negotiation, { srtp: move.srtp });
  }

  private async openStandby(
    room: RoomRecord,
    id: string,
    move: Move,
    negotiation: Negotiation,
    restored?: CheckpointState,
  ): Promise<void> {
    const description = { ...describeLeg({ ...room.leg(id), negotiation }), restored };
    const ports = await room.call(move, 'putStandbyLeg', room.id, description);
    move.standby = { negotiation, ports };
  }

  /**
   * Closes a standby leg. The endpoint may have seen its SDP, so the leg's next SDP gets a higher version.
   */
  private dropStandby(room: RoomRecord, id: string): void {
    const version = room.moves.get(id)?.standby?.negotiation.origin.version;
    const leg = room.leg(id);
    room.dropMove(id);
    if (version === undefined || hasDtls(leg)) return;
    this.context.rooms.replaceLeg(room, { ...leg, negotiation: offerAgain(leg.negotiation, version) });
  }

  private publishCancelled(room: RoomRecord, leg: LegRecord): void {
    const standby = hasDtls(leg) ? undefined : leg;
    const back = viewMove(room, { place: leg.place, standby });
    this.counts.cancelled++;
    this.context.events.publish({ type: 'leg.moving', room: room.id, leg: leg.id, ...back, cancelled: true });
  }

  private giveUp(room: RoomRecord, id: string, detail: string): void {
    this.counts.lost++;
    this.context.rooms.forgetLeg(room, id, 'relay-lost', detail);
  }

  /**
   * Another node keeps the checkpoints of the legs that it runs. If it is lost, this node's older one must
   * do.
   */
  private async checkpointOf(
    room: RoomRecord,
    { id, place }: LegRecord,
  ): Promise<CheckpointState | undefined> {
    const remote = await (place && room.secondaries.get(place.relay)?.worker.checkpointOf?.(id))?.catch(
      ignoreRefusal,
    );
    return remote ?? this.context.rooms.archive.checkpointOf(room.id, id);
  }
}

function isOverdue({ at }: { at: number }): boolean {
  return performance.now() - at > RESCUE_TIMEOUT;
}
