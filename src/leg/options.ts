import Type, { type Static } from 'typebox';

/** What the API can set on a leg, when creating it or later, apart from its SDP. */
export const LegOptionsSchema = Type.Object({
  name: Type.Optional(Type.String({ maxLength: 200, description: 'A display name.' })),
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
