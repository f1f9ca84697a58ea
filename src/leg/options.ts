import Type, { type Static } from 'typebox';
import { CongestionOptionsSchema } from './congestion/schema.ts';

const layerLimits = {
  spatial: Type.Optional(
    Type.Integer({
      minimum: 0,
      description: 'The highest simulcast or spatial layer; 0 is the smallest picture.',
    }),
  ),
  temporal: Type.Optional(
    Type.Integer({ minimum: 0, description: 'The highest temporal layer; 0 is the lowest frame rate.' }),
  ),
  paused: Type.Optional(Type.Boolean({ description: 'Sends no video at all, as for a hidden tile.' })),
};

/** What the API can set on a leg, when creating it or later, apart from its SDP. */
export const LegOptionsSchema = Type.Object({
  name: Type.Optional(Type.String({ maxLength: 200, description: 'A display name.' })),
  sub: Type.Optional(
    Type.String({
      minLength: 1,
      maxLength: 255,
      description: "The application's id for the user. A guest's comes from its join token.",
    }),
  ),
  mute: Type.Optional(
    Type.Union(
      [
        Type.Boolean(),
        Type.Object(
          { audio: Type.Optional(Type.Boolean()), video: Type.Optional(Type.Boolean()) },
          { additionalProperties: false },
        ),
      ],
      { description: 'Stops forwarding what this leg sends: everything, or by kind.' },
    ),
  ),
  subscribe: Type.Optional(
    Type.Union([Type.Literal('all'), Type.Array(Type.String({ maxLength: 64 }), { maxItems: 1000 })], {
      description: 'The ids of the legs whose streams this leg receives. Default `all`.',
    }),
  ),
  preferredLayer: Type.Optional(
    Type.Object(
      {
        ...layerLimits,
        sources: Type.Optional(
          Type.Record(Type.String(), Type.Object(layerLimits, { additionalProperties: false }), {
            maxProperties: 1000,
            propertyNames: Type.String({ maxLength: 64 }),
            description: 'Limits by source leg id, in place of the general ones.',
          }),
        ),
      },
      {
        additionalProperties: false,
        description: 'Limits the video that this leg receives. Default: the best.',
      },
    ),
  ),
  gain: Type.Optional(
    Type.Number({
      minimum: -60,
      maximum: 20,
      description: 'In a `mixer` room, decibels added to the audio that this leg sends. Default 0.',
    }),
  ),
  pin: Type.Optional(
    Type.String({
      maxLength: 64,
      description:
        "In a `mixer` room, the id of the leg whose video this leg receives in place of the active speaker's. Empty for none.",
    }),
  ),
  congestion: Type.Optional(CongestionOptionsSchema),
  idleTimeout: Type.Optional(
    Type.Number({ minimum: 0, description: 'Seconds idle before the leg is closed; 0 for never.' }),
  ),
  pauseDialect: Type.Optional(
    Type.Enum(['rfc7728', 'draft'], {
      description: 'The wire format behind `ccm pause`. Default `rfc7728`.',
    }),
  ),
  maxReportsPerCompound: Type.Optional(
    Type.Integer({
      minimum: 1,
      description: 'How many SSRCs may report in one RTCP datagram, for endpoints that read only the first.',
    }),
  ),
});

export type LegOptions = Static<typeof LegOptionsSchema>;
