import Type, { type Static, type TProperties } from 'typebox';
import { RoomMode } from '../room/description.ts';
import { type MediaEvent, MediaEventSchema } from '../room/events.ts';
import { FailureReason, InterruptionReason, SkipReason, StopReason } from './recording/schemas.ts';
import { LegKind, LegMoveSchema, Time } from './schemas.ts';

function event<Name extends string, Properties extends TProperties>(
  type: Name,
  description: string,
  properties: Properties,
) {
  return Type.Object({ type: Type.Literal(type), ...properties }, { title: type, description });
}

const room = Type.String();
const leg = Type.String();
const sub = Type.Optional(Type.String({ description: "The leg's `sub`, if it has one." }));
const worker = Type.Integer();
const detail = Type.String();
const rooms = Type.Array(Type.String(), { description: "The ids of the worker's rooms." });

const recorded = { room, recording: Type.String() };

const node = Type.String();
const relay = {
  room,
  relay: Type.Integer({ description: 'From 1 to 255. The primary is 0.' }),
  node: Type.Optional(node),
  worker,
};

const RoomEnd = Type.Enum(['deleted', 'empty', 'failed', 'shutdown', 'moved']);
const LegEnd = Type.Enum(['deleted', 'idle', 'failed', 'room-closed', 'relay-lost']);

const ControlEventSchema = Type.Union([
  event('room.created', 'A room was opened.', { room, mode: RoomMode }),
  event('room.updated', "A room's options were changed.", { room }),
  event('room.closed', 'A room is gone.', { room, reason: RoomEnd }),
  event('leg.joined', 'A leg was opened.', { room, leg, kind: LegKind, sub }),
  event('leg.updated', 'A leg was renegotiated, or its options were changed.', { room, leg }),
  event(
    'leg.moving',
    "The leg's node is draining. Give the endpoint `sdp`; the old address works until it moves.",
    {
      room,
      leg,
      ...LegMoveSchema.properties,
      cancelled: Type.Optional(
        Type.Boolean({ description: 'The new node was lost, and this is the old address again.' }),
      ),
    },
  ),
  event('leg.moved', 'The leg is on its new node.', { room, leg, node: Type.Optional(node) }),
  event('leg.left', 'A leg is gone.', { room, leg, reason: LegEnd, detail: Type.Optional(detail) }),
  event('worker.overloaded', 'A media worker is past capacity: it refuses new legs and sheds video.', {
    worker,
    rooms,
  }),
  event('worker.recovered', 'It takes new legs and forwards all video again.', { worker, rooms }),
  event('worker.crashed', 'A media worker died or hung. Its rooms are silent.', { worker, rooms, detail }),
  event('worker.replaced', "A new worker has taken over the dead one's rooms.", { worker, rooms }),
  event('relay.opened', 'A room has spread to another worker.', relay),
  event('relay.closed', 'It has left that worker.', { ...relay, reason: Type.Enum(['empty', 'lost']) }),
  event('room.moved', 'The room is on another node. `legs` were lost, and are to be created again.', {
    room,
    from: node,
    node,
    legs: Type.Array(leg),
  }),
  event('recording.started', 'A room is being recorded.', recorded),
  event('recording.stopped', 'A recording has ended, and its files are complete.', {
    ...recorded,
    reason: StopReason,
  }),
  event('recording.interrupted', "A recording's files are complete, and its room has left this server.", {
    ...recorded,
    reason: InterruptionReason,
  }),
  event('recording.resumed', 'After a restart or a move, a recording goes on in new files.', recorded),
  event('recording.failed', 'A recording has ended early. Its files play up to the failure.', {
    ...recorded,
    reason: FailureReason,
    detail,
  }),
  event('recording.skipped', "One of a leg's streams is left out of a recording.", {
    ...recorded,
    leg,
    codec: Type.String(),
    reason: SkipReason,
  }),
  event('node.joined', 'Another node has taken a lease.', { node }),
  event('node.lost', "Another node's lease has ended.", { node }),
  event('node.unreachable', "Another node's events are being missed.", { node }),
  event('node.reachable', "Another node's events arrive from now on. List again for what was missed.", {
    node,
  }),
]);

export const EventSchema = Type.Intersect([
  Type.Object({ time: Time }),
  Type.Union([...ControlEventSchema.anyOf, ...MediaEventSchema.anyOf]),
]);

export type RoomEndReason = Static<typeof RoomEnd>;
export type LegEndReason = Static<typeof LegEnd>;

type UntimedEvent = Static<typeof ControlEventSchema> | MediaEvent;
export type WeirEvent = UntimedEvent & { time: string };

export function concernsRoom(event: WeirEvent, id: string): boolean {
  // These concern every room: any room may be on that node, or be created there while its events are missed.
  if (event.type === 'node.unreachable' || event.type === 'node.reachable') return true;
  return 'room' in event ? event.room === id : 'rooms' in event && event.rooms.includes(id);
}

/** Receives each event. `isOwn` is false for one that happened on another node of the cluster. */
type Subscriber = (event: WeirEvent, isOwn: boolean) => void;

/** Stamps events with the time, and hands them to every subscriber in order. */
export class Events {
  private readonly subscribers = new Set<Subscriber>();

  publish(untimed: UntimedEvent): void {
    const event = { ...untimed, time: new Date().toISOString() };
    for (const subscriber of this.subscribers) subscriber(event, true);
  }

  /** Hands subscribers an event that another node sent, with the time that it was given there. */
  relay(event: WeirEvent): void {
    for (const subscriber of this.subscribers) subscriber(event, false);
  }

  /** Returns a function that unsubscribes. */
  subscribe(subscriber: Subscriber): () => void {
    this.subscribers.add(subscriber);
    return () => this.subscribers.delete(subscriber);
  }
}
