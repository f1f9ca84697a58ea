import Type, { type Static, type TProperties } from 'typebox';
import { CongestionChange } from '../leg/congestion/schema.ts';
import { CHANNEL_EVENTS } from './data/events.ts';
import { EcnFailure, EcnState, Source, SourceStream, UnroutedReason } from './stats.ts';

function event<Name extends string, Properties extends TProperties>(
  type: Name,
  description: string,
  properties: Properties,
) {
  return Type.Object(
    { type: Type.Literal(type), room: Type.String(), leg: Type.String(), ...properties },
    { title: type, description },
  );
}

const ssrc = Type.Integer();
const mid = Type.String();
const kind = Type.Enum(['audio', 'video']);

/** What happens to media in a room. The control plane adds its own events, and the time. */
export const MediaEventSchema = Type.Union([
  event('stream.started', 'A new SSRC is sending.', { ssrc, mid, kind, codec: Type.String() }),
  event('stream.ended', 'An SSRC has stopped.', {
    ssrc,
    reason: Type.Enum(['bye', 'timeout', 'replaced', 'renegotiated', 'left', 'moved']),
  }),
  event('stream.paused', 'The sender has paused.', { ssrc, by: Type.Enum(['consensus', 'sender']) }),
  event('stream.resumed', 'The sender has resumed.', { ssrc }),
  event('route.started', 'An m-line that carries one stream at a time has a new source.', {
    ssrc,
    mid,
    kind,
    source: Type.Object({ leg: Type.String(), ssrc, mid }),
  }),
  event('route.ended', 'Such an m-line has lost its source.', { ssrc, mid }),
  event('route.switched', "The leg's copy of a video has switched layer.", {
    ssrc,
    mid,
    ...SourceStream.properties,
  }),
  event('leg.reached', 'The endpoint of a moving leg has sent to its new address.', {}),
  event('speaker.changed', 'The leg has become the active speaker.', {}),
  event('dtmf.received', 'The leg has sent a digit, in audio that Weir decodes.', {
    ssrc,
    digit: Type.String({ description: 'One of 0-9, *, # and A-D.' }),
    duration: Type.Integer({ description: 'In ms.' }),
  }),
  event('encoding.changed', 'The leg should stop, or restart, video that RTCP cannot pause.', {
    mid,
    rid: Type.Optional(Type.String()),
    active: Type.Boolean(),
  }),
  event('route.paused', "The leg's copy of a stream has stopped.", { ssrc }),
  event('route.resumed', "The leg's copy of a stream has resumed.", { ssrc }),
  event('route.failed', 'The leg should receive a stream and cannot.', {
    source: Source,
    kind,
    codec: Type.String(),
    reason: UnroutedReason,
  }),
  event('ssrc.mapped', "The leg sees another leg's SSRC under a different number.", { ssrc, source: Source }),
  event('ecn.changed', 'Marking towards the leg has changed.', {
    mids: Type.Array(mid),
    state: EcnState,
    reason: Type.Optional(EcnFailure),
  }),
  event('channel.opened', 'The leg has opened a data channel.', CHANNEL_EVENTS.opened),
  event('channel.refused', 'Weir would not open a data channel.', CHANNEL_EVENTS.refused),
  event('channel.closed', 'A data channel has closed.', CHANNEL_EVENTS.closed),
  event('channels.lost', 'The leg was restored, and needs a new connection to have data channels.', {}),
  event(
    'congestion.changed',
    'The path to the leg has begun, or ceased, to limit what it is sent.',
    CongestionChange.properties,
  ),
  event('video.shed', "The worker is overloaded, and has stopped forwarding the leg's video.", {}),
  event('video.restored', "The leg's video is forwarded again.", {}),
  event('ssrc.collision', 'Two sources chose one SSRC; Weir maps one of them.', { ssrc }),
  event('loop.detected', 'The leg is sending back what Weir forwarded; that is dropped.', { ssrc }),
]);

export type MediaEvent = Static<typeof MediaEventSchema>;

type WithoutOrigin<Event> = Event extends unknown ? Omit<Event, 'room' | 'leg'> : never;
/** An event before the room has added its own id and the leg's. */
export type LegEvent = WithoutOrigin<MediaEvent>;
