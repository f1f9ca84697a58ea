import { randomUUID } from 'node:crypto';
import { systemRandom } from '../../base/random.ts';
import { Refusal } from '../../base/refusal.ts';
import type { LegDescription } from '../../leg/description.ts';
import { LegOptionsSchema } from '../../leg/options.ts';
import {
  answerElsewhere,
  type Narrowing,
  type Negotiation,
  type NegotiationContext,
  negotiate,
  type Prepared,
  renegotiate,
} from '../../negotiation/index.ts';
import { WorkerDown } from '../../plane/thread.ts';
import type { LegStats } from '../../room/stats.ts';
import type { DestinationPolicy } from '../../transport/destinations.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import { type Leg, type LegChange, type NewLeg, pick } from '../schemas.ts';
import type { Settings } from '../settings.ts';
import { viewAndKeepLeg } from './leg-json.ts';
import type { LegMoves } from './moves/leg-moves.ts';
import { notePausedSources } from './moves/paused-routes.ts';
import {
  describeLeg,
  describeOnPorts,
  hasDtls,
  hasSamePeer,
  ignoreGone,
  type LegRecord,
  type Place,
  type RoomRecord,
} from './records.ts';
import type { Relays } from './relays/relays.ts';
import type { Rooms } from './rooms.ts';

/** Checks the result of a negotiation before it takes effect, and throws a `Refusal` if it is not allowed. */
export type OfferCheck = (negotiation: Negotiation) => void;

/** The fields of a request that only Weir's own signalling front ends can give. */
export interface Extras extends Narrowing, Prepared {
  /**
   * Returns the leg's new `signalling`. It is called once the ports are known, and is stored in the same
   * write.
   */
  annotate?: (leg: LegRecord) => unknown;
  /** What `checkUpdate` returned for this change. It is not negotiated again if the leg is still the same. */
  checked?: { leg: LegRecord; negotiation: Negotiation };
}

/** A leg that its worker has not yet given ports. */
type Draft = Omit<LegRecord, 'ports'>;

export function checkDestinations(policy: DestinationPolicy, { links }: Pick<LegDescription, 'links'>): void {
  for (const { remote, latch } of links) {
    if (!remote) continue;
    const check = latch === 'nat' ? 'checkBehindNat' : 'check';
    policy[check](remote.address, remote.port);
    policy[check](remote.rtcpAddress, remote.rtcpPort);
  }
}

/** An offer can be large, so it is not read a second time. */
function negotiateAgain(
  request: NewLeg & Extras,
  first: Negotiation,
  context: NegotiationContext,
): Negotiation {
  return request.sdp === undefined ? negotiate(request, context) : answerElsewhere(first, context);
}

/** Negotiates legs and puts them on one of their room's relays. A request that fails has changed nothing. */
export class Legs {
  /** New legs that their worker has yet to acknowledge. They count towards the limit. */
  private opening = 0;

  constructor(
    private readonly settings: Settings,
    private readonly rooms: Rooms,
    private readonly relays: Relays,
    private readonly moves: LegMoves,
    private readonly destinations: DestinationPolicy,
    private readonly abilities: Pick<NegotiationContext, 'native' | 'dtls' | 'reach'>,
  ) {}

  async create(roomId: string, request: NewLeg & Extras, checkOffer?: OfferCheck): Promise<Leg> {
    return viewAndKeepLeg(this.rooms.record(roomId), await this.open(roomId, request, checkOffer));
  }

  async update(
    roomId: string,
    id: string,
    change: LegChange & Extras,
    checkOffer?: OfferCheck,
  ): Promise<Leg> {
    return viewAndKeepLeg(this.rooms.record(roomId), await this.apply(roomId, id, change, checkOffer));
  }

  /** Does what `create` does, for a caller that needs the record and not the API's view of it. */
  async open(roomId: string, request: NewLeg & Extras, checkOffer?: OfferCheck): Promise<LegRecord> {
    const room = this.rooms.record(roomId);
    return room.change(async () => {
      const { id = randomUUID() } = request;
      if (room.legs.has(id)) throw new Refusal('conflict', `Room "${roomId}" already has a leg "${id}".`);
      this.checkLimits(room);
      const negotiation = negotiate(request, this.context(room, id, undefined));
      checkOffer?.(negotiation);
      this.rooms.archive.state.check();
      this.opening++;
      try {
        const secondary = await this.relays.choose(room);
        if ((secondary ?? room).worker.overloaded) {
          throw new Refusal(
            'exhausted',
            "The room's media worker is overloaded, and takes no new legs until it recovers.",
          );
        }
        const place = secondary?.place;
        const draft = {
          id,
          createdAt: new Date().toISOString(),
          options: pick(LegOptionsSchema, request),
          // A leg on another node needs that node's address.
          negotiation: place?.node
            ? negotiateAgain(request, negotiation, this.context(room, id, place))
            : negotiation,
          place,
        };
        return await this.add(room, draft, request.annotate);
      } catch (error) {
        this.relays.tidy(room);
        throw error;
      } finally {
        this.opening--;
      }
    });
  }

  /** Does the same for `update`. */
  async apply(
    roomId: string,
    id: string,
    request: LegChange & Extras,
    checkOffer?: OfferCheck,
  ): Promise<LegRecord> {
    const room = this.rooms.record(roomId);
    return room.change(async () => {
      const change = await this.completeMove(room, id, request, checkOffer);
      const previous = room.leg(id);
      const negotiation =
        change.checked?.leg === previous
          ? change.checked.negotiation
          : renegotiate(previous.negotiation, change, this.context(room, id, previous.place));
      checkOffer?.(negotiation);
      this.rooms.archive.state.check();
      const options = { ...previous.options, ...pick(LegOptionsSchema, change) };
      // A stranded leg has no relay, and takes its options to the next.
      if (room.stranded.has(id) && negotiation === previous.negotiation) {
        const leg = { ...previous, options };
        await this.rooms.archive.saveLeg(room.id, leg);
        return room.legs.has(id) ? this.keep(room, leg) : room.leg(id);
      }
      return this.keep(
        room,
        await this.put(room, { ...previous, options, negotiation }, change.annotate, previous),
      );
    });
  }

  /** Returns what `update` would negotiate, or throws its `Refusal`, but changes nothing. */
  checkUpdate(room: RoomRecord, leg: LegRecord, change: LegChange & Extras): Negotiation {
    const negotiation = renegotiate(leg.negotiation, change, this.context(room, leg.id, leg.place));
    checkDestinations(this.destinations, negotiation.leg);
    return negotiation;
  }

  async delete(roomId: string, id: string): Promise<void> {
    const room = this.rooms.record(roomId);
    await room.change(async () => {
      const leg = room.leg(id);
      await this.rooms.archive.deleteLeg(roomId, id);
      await this.close(room, leg).catch(ignoreGone);
      this.rooms.forgetLeg(room, id, 'deleted');
    });
  }

  async stats(roomId: string, id: string): Promise<LegStats> {
    const room = this.rooms.record(roomId);
    return room.workerOf(room.leg(id)).call('legStats', roomId, id);
  }

  async setRoutePaused(roomId: string, id: string, ssrc: number, paused: boolean): Promise<void> {
    const room = this.rooms.record(roomId);
    const { state } = this.rooms.archive;
    await room.change(async () => {
      state.check();
      const set = (value: boolean): Promise<boolean> =>
        room.workerOf(room.leg(id)).call('setRoutePaused', roomId, id, ssrc as Ssrc, value);
      const before = await set(paused);
      try {
        // The worker sent the leg's checkpoint before its answer, so this waits until the pause is stored.
        await state.flushed();
      } catch (refusal) {
        // The route may have ended meanwhile.
        if (before !== paused) await set(before).catch(() => {});
        throw refusal;
      }
      if (room.legs.has(id)) await notePausedSources(this.rooms, room, id);
    });
  }

  /**
   * A valid change to a moving leg's media is made at its new address, and so completes the move. For a WebRTC
   * leg that is only the offer of a new connection. Returns what is left to do of the change.
   */
  private async completeMove(
    room: RoomRecord,
    id: string,
    change: LegChange & Extras,
    checkOffer: OfferCheck = () => {},
  ): Promise<LegChange & Extras> {
    const move = room.moves.get(id);
    if (!move) return change;
    const leg = room.leg(id);
    const before = hasDtls(leg) ? leg.negotiation : move.standby?.negotiation;
    const after =
      before && renegotiate(before, change, this.context(room, id, hasDtls(leg) ? leg.place : move.place));
    if (!after || after === before) return change;
    const isOffer = (change.sdpType ?? (before.pending ? 'answer' : 'offer')) === 'offer';
    const offer = hasDtls(leg) && isOffer && !hasSamePeer(before, after) ? change.sdp : undefined;
    if (hasDtls(leg) && offer === undefined) return change;
    checkDestinations(this.destinations, after.leg);
    this.rooms.archive.state.check();
    if (offer !== undefined) await this.moves.answer(room, id, offer, checkOffer);
    await this.moves.complete(room, id);
    return offer === undefined || room.moves.has(id)
      ? change
      : { ...change, sdp: undefined, sdpType: undefined };
  }

  private checkLimits(room: RoomRecord): void {
    const { maxLegs, maxLegsPerRoom } = this.settings;
    if (room.legs.size >= maxLegsPerRoom) {
      throw new Refusal(
        'exhausted',
        `The room is at its limit of ${maxLegsPerRoom} legs (--max-legs-per-room).`,
      );
    }
    if (this.rooms.legCount + this.opening >= maxLegs) {
      throw new Refusal('exhausted', `The server is at its limit of ${maxLegs} legs (--max-legs).`);
    }
  }

  context(room: RoomRecord, id: string, place: Place | undefined): NegotiationContext {
    const remote = place?.node ? room.secondaries.get(place.relay) : undefined;
    return {
      ...this.abilities,
      mode: room.description.mode,
      codecs: room.description.options.codecs,
      ...(remote ? { address: remote.announce, reach: remote.reach } : { address: this.settings.announce }),
      random: systemRandom,
      others: [...room.legs.values()].filter((leg) => leg.id !== id).map((leg) => leg.negotiation),
    };
  }

  private async add(room: RoomRecord, draft: Draft, annotate: Extras['annotate']): Promise<LegRecord> {
    const { archive } = this.rooms;
    archive.beginLeg(room.id, draft.id);
    try {
      return this.keep(room, await this.put(room, draft, annotate));
    } catch (error) {
      await this.close(room, draft).catch(ignoreGone);
      archive.forgetLeg(room.id, draft.id);
      throw error;
    }
  }

  private async close(room: RoomRecord, leg: Draft): Promise<void> {
    await room.workerOf(leg).call('closeLeg', room.id, leg.id);
  }

  /** Applies a leg to its worker and then stores it. The worker comes first, because it chooses the ports. */
  private async put(
    room: RoomRecord,
    draft: Draft,
    annotate: Extras['annotate'],
    previous?: LegRecord,
  ): Promise<LegRecord> {
    checkDestinations(this.destinations, draft.negotiation.leg);
    const { archive } = this.rooms;
    const worker = room.workerOf(draft);
    const { crashes } = worker;
    const hasEnded = (): boolean => room.closed || !archive.checkpointOf(room.id, draft.id);
    const opened = { ...draft, ports: await worker.call('putLeg', room.id, describeLeg(draft)) };
    const leg = annotate ? { ...opened, signalling: annotate(opened) } : opened;
    try {
      if (!hasEnded()) await archive.saveLeg(room.id, leg);
      if (worker.crashes !== crashes) throw new WorkerDown();
    } catch (error) {
      if (previous && !hasEnded()) await this.revert(room, previous);
      if (!hasEnded()) throw error;
    }
    if (!hasEnded()) return leg;
    // The leg ended while the change was on its way, and the worker may have opened it again as a new leg.
    await worker.call('closeLeg', room.id, leg.id).catch(ignoreGone);
    archive.forgetLeg(room.id, leg.id);
    throw new Refusal('not-found', `Leg "${leg.id}" has just ended.`);
  }

  private async revert(room: RoomRecord, previous: LegRecord): Promise<void> {
    this.rooms.archive.noteLeg(room.id, previous);
    await room.workerOf(previous).call('putLeg', room.id, describeOnPorts(previous)).catch(ignoreGone);
  }

  private keep(room: RoomRecord, leg: LegRecord): LegRecord {
    this.rooms.keepLeg(room, leg);
    return leg;
  }
}
