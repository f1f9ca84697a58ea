import Type, { type Static } from 'typebox';
import { BREAKERS } from '../../congestion/circuit-breakers.ts';
import { COUPLINGS } from '../../congestion/flow-state.ts';
import { FEEDBACK_KINDS, L4S_RESPONSES } from './metrics.ts';

const priority = (description: string) => Type.Number({ minimum: 0.01, maximum: 100, description });
const bitrate = (description: string) =>
  Type.Integer({ description: `${description}, in bit/s with IP and UDP headers.` });

export const CongestionOptionsSchema = Type.Object(
  {
    coupling: Type.Optional(
      Type.Enum(COUPLINGS, {
        description: 'Default `fsev2`, which couples data channels with media. The others couple only media.',
      }),
    ),
    maxPlayoutDelay: Type.Optional(
      Type.Integer({
        minimum: 0,
        maximum: 2000,
        description:
          'The longest that a leg which keeps losing packets is asked to hold its video, so that retransmissions come in time. In ms. Default 250; 0 never asks.',
      }),
    ),
    priority: Type.Optional(
      Type.Object(
        {
          video: Type.Optional(priority('The weight of each video. Default 1.')),
          data: Type.Optional(priority('The weight of all data channels together. Default 1.')),
          sources: Type.Optional(
            Type.Record(Type.String(), priority('A weight.'), {
              maxProperties: 1000,
              propertyNames: Type.String({ maxLength: 64 }),
              description: 'Weights by source leg id, in place of `video`.',
            }),
          ),
        },
        { additionalProperties: false },
      ),
    ),
  },
  {
    additionalProperties: false,
    description: "How this leg's link is shared when it is too narrow. Audio goes first.",
  },
);

export const CongestionChange = Type.Object({
  state: Type.Enum(['unlimited', 'limited', 'silent', 'tripped'], {
    description: '`silent`: per-packet feedback has stopped. `tripped`: a circuit breaker has stopped video.',
  }),
  breaker: Type.Optional(Type.Enum(BREAKERS)),
  targetBitrate: Type.Optional(bitrate('What Weir allows itself to send, unless unlimited')),
});

export const CongestionStatsSchema = Type.Object(
  {
    ...CongestionChange.properties,
    feedback: Type.Enum(FEEDBACK_KINDS, { description: 'The best feedback that the leg gives.' }),
    bitrate: bitrate('The media being sent'),
    queuingDelay: Type.Optional(Type.Number({ description: 'On the path, in ms.' })),
    backgroundLoss: Type.Optional(
      Type.Number({
        description:
          'The share of packets that the path was found to lose at any rate, which Weir repairs and does not slow down for.',
      }),
    ),
    policedBitrate: Type.Optional(
      bitrate(
        'The rate above which the path drops packets without queueing them, as a policer or a shallow queue does',
      ),
    ),
    l4s: Type.Optional(
      Type.Enum(L4S_RESPONSES, {
        description:
          'In an L4S room: `scalable` while the leg is sent ECT(1), and `classic` after Weir has found a classic ECN bottleneck and fallen back to ECT(0).',
      }),
    ),
    pacerDelay: Type.Number({ description: "In Weir's own queue, in ms." }),
    probing: Type.Boolean(),
  },
  { description: 'Present once the leg has reported on what Weir sends it, except in a translator room.' },
);

export type CongestionOptions = Static<typeof CongestionOptionsSchema>;
export type CongestionStats = Static<typeof CongestionStatsSchema>;
export type L4sResponse = (typeof L4S_RESPONSES)[number];
export type CongestionState = CongestionStats['state'];
