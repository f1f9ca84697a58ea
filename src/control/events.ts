import Type, { type Static, type TProperties } from 'typebox';
import { RoomMode } from '../room/description.ts';
import { type MediaEvent, MediaEventSchema } from '../room/events.ts';
import { LegKind, Time } from './schemas.ts';

function event<Name extends string, Properties extends TProperties>(
  type: Name,
  description: string,
  properties: Properties,
) {
  return Type.Object({ type: Type.Literal(type), ...properties }, { title: type, description });
}

const room = Type.String();
const leg = Type.String();
const worker = Type.Integer();
const detail = Type.String();
const rooms = Type.Array(Type.String(), { description: "The ids of the worker's rooms." });

const RoomEnd = Type.Enum(['deleted', 'empty', 'failed', 'shutdown']);
const LegEnd = Type.Enum(['deleted', 'idle', 'failed', 'room-closed']);

const ControlEventSchema = Type.Union([
  event('room.created', 'A room was opened.', { room, mode: RoomMode }),
  event('room.updated', "A room's options were changed.", { room }),
  event('room.closed', 'A room is gone.', { room, reason: RoomEnd }),
  event('leg.joined', 'A leg was opened.', { room, leg, kind: LegKind }),
  event('leg.updated', 'A leg was renegotiated, or its options were changed.', { room, leg }),
  event('leg.left', 'A leg is gone.', { room, leg, reason: LegEnd, detail: Type.Optional(detail) }),
  event('worker.crashed', 'A media worker died, and its rooms are silent.', { worker, rooms, detail }),
  event('worker.replaced', "A new worker has taken over the dead one's rooms.", { worker, rooms }),
]);

export const EventSchema = Type.Intersect([
  Type.Object({ time: Time }),
  Type.Union([...ControlEventSchema.anyOf, ...MediaEventSchema.anyOf]),
]);

export type RoomEndReason = Static<typeof RoomEnd>;
export type LegEndReason = Static<typeof LegEnd>;

type Happening = Static<typeof ControlEventSchema> | MediaEvent;
export type WeirEvent = Happening & { time: string };

export function concernsRoom(event: WeirEvent, id: string): boolean {
  return 'room' in event ? event.room === id : event.rooms.includes(id);
}

/** Stamps events with the time, and hands them to every subscriber in order. */
export class Events {
  private readonly subscribers = new Set<(event: WeirEvent) => void>();

  publish(happening: Happening): void {
    const event = { ...happening, time: new Date().toISOString() };
    for (const subscriber of this.subscribers) subscriber(event);
  }

  /** Returns a function that unsubscribes. */
  subscribe(subscriber: (event: WeirEvent) => void): () => void {
    this.subscribers.add(subscriber);
    return () => this.subscribers.delete(subscriber);
  }
}
