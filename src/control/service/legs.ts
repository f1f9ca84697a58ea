import { randomUUID } from 'node:crypto';
import { systemRandom } from '../../base/random.ts';
import { Refusal } from '../../base/refusal.ts';
import { LegOptionsSchema } from '../../leg/options.ts';
import {
  type Negotiation,
  type NegotiationContext,
  negotiate,
  renegotiate,
} from '../../negotiation/index.ts';
import type { LegStats } from '../../room/stats.ts';
import type { DestinationPolicy } from '../../transport/destinations.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import { type Leg, type LegChange, type NewLeg, type Page, type PageQuery, pick } from '../schemas.ts';
import type { Settings } from '../settings.ts';
import { describeLeg, ignoreGone, type LegRecord, type RoomRecord } from './records.ts';
import type { Rooms } from './rooms.ts';
import { viewLeg, viewPage } from './views.ts';

/** Sees what was negotiated before it takes effect, and throws a `Refusal` if the caller may not have it. */
export type Vet = (negotiation: Negotiation) => void;

/** Negotiates legs and puts them on their room's worker. A request that fails has changed nothing. */
export class Legs {
  /** New legs that their worker has yet to acknowledge. They count towards the limit. */
  private opening = 0;

  constructor(
    private readonly settings: Settings,
    private readonly rooms: Rooms,
    private readonly destinations: DestinationPolicy,
    private readonly abilities: Pick<NegotiationContext, 'native' | 'dtls'>,
  ) {}

  get(roomId: string, id: string): Leg {
    const room = this.rooms.record(roomId);
    return viewLeg(room, room.leg(id));
  }

  list(roomId: string, query: PageQuery): Page<Leg> {
    const room = this.rooms.record(roomId);
    return viewPage(room.legs.values(), query, (leg) => viewLeg(room, leg));
  }

  async create(roomId: string, request: NewLeg, vet?: Vet): Promise<Leg> {
    const room = this.rooms.record(roomId);
    return room.change(async () => {
      const { id = randomUUID() } = request;
      if (room.legs.has(id)) throw new Refusal('conflict', `Room "${roomId}" already has a leg "${id}".`);
      this.checkLimits(room);
      const draft = {
        id,
        createdAt: new Date().toISOString(),
        options: pick(LegOptionsSchema, request),
        negotiation: negotiate(request, this.context(room, id)),
      };
      vet?.(draft.negotiation);
      this.opening++;
      try {
        return this.keep(room, await this.put(room, draft));
      } finally {
        this.opening--;
      }
    });
  }

  async update(roomId: string, id: string, change: LegChange, vet?: Vet): Promise<Leg> {
    const room = this.rooms.record(roomId);
    return room.change(async () => {
      const previous = room.leg(id);
      const negotiation = renegotiate(previous.negotiation, change, this.context(room, id));
      vet?.(negotiation);
      const leg = await this.put(room, {
        ...previous,
        options: { ...previous.options, ...pick(LegOptionsSchema, change) },
        negotiation,
      });
      if (room.legs.has(id)) return this.keep(room, leg);
      // The leg ended while the change was on its way, so the worker took it for a new one.
      await room.worker.call('closeLeg', roomId, id).catch(ignoreGone);
      throw new Refusal('not-found', `Leg "${id}" has just ended.`);
    });
  }

  async delete(roomId: string, id: string): Promise<void> {
    const room = this.rooms.record(roomId);
    await room.change(async () => {
      await room.worker.call('closeLeg', roomId, room.leg(id).id).catch(ignoreGone);
      this.rooms.forgetLeg(room, id, 'deleted');
    });
  }

  async stats(roomId: string, id: string): Promise<LegStats> {
    const room = this.rooms.record(roomId);
    return room.worker.call('legStats', roomId, room.leg(id).id);
  }

  async setRoutePaused(roomId: string, id: string, ssrc: number, paused: boolean): Promise<void> {
    const room = this.rooms.record(roomId);
    await room.change(() =>
      room.worker.call('setRoutePaused', roomId, room.leg(id).id, ssrc as Ssrc, paused),
    );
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

  private context(room: RoomRecord, id: string): NegotiationContext {
    return {
      ...this.abilities,
      mode: room.description.mode,
      address: this.settings.announce,
      random: systemRandom,
      others: [...room.legs.values()].filter((leg) => leg.id !== id).map((leg) => leg.negotiation),
    };
  }

  private async put(room: RoomRecord, draft: Omit<LegRecord, 'ports'>): Promise<LegRecord> {
    for (const { remote } of draft.negotiation.leg.links) {
      if (!remote) continue;
      this.destinations.check(remote.address, remote.port);
      this.destinations.check(remote.rtcpAddress, remote.rtcpPort);
    }
    return { ...draft, ports: await room.worker.call('putLeg', room.id, describeLeg(draft)) };
  }

  private keep(room: RoomRecord, leg: LegRecord): Leg {
    this.rooms.keepLeg(room, leg);
    return viewLeg(room, leg);
  }
}
