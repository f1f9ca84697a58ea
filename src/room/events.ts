import Type, { type Static, type TProperties } from 'typebox';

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
    reason: Type.Enum(['bye', 'timeout', 'replaced', 'renegotiated', 'left']),
  }),
  event('ssrc.collision', 'Two sources chose one SSRC; Weir maps one of them.', { ssrc }),
  event('loop.detected', 'The leg is sending back what Weir forwarded; that is dropped.', { ssrc }),
]);

export type MediaEvent = Static<typeof MediaEventSchema>;
