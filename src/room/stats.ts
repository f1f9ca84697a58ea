import Type, { type Static } from 'typebox';
import { LinkStatsSchema } from '../transport/schema.ts';

const Kind = Type.Enum(['audio', 'video']);
const count = (description: string) => Type.Integer({ description });
const ms = (description: string) => Type.Number({ description: `${description}, in ms.` });

const Marks = Type.Object(
  { notEct: Type.Integer(), ect0: Type.Integer(), ect1: Type.Integer(), ce: Type.Integer() },
  { description: 'Packets by ECN mark.' },
);

export const StreamStatsSchema = Type.Object({
  ssrc: Type.Integer(),
  mid: Type.String(),
  kind: Kind,
  codec: Type.String(),
  packets: count('RTP packets received.'),
  bytes: count('RTP bytes received, with headers.'),
  lost: count('Packets expected and not received.'),
  jitter: ms('Interarrival jitter'),
  ecn: Marks,
});

export const RouteStatsSchema = Type.Object({
  ssrc: count('The SSRC as this leg sees it.'),
  mid: Type.String(),
  kind: Kind,
  codec: Type.String(),
  source: Type.Optional(Type.Object({ leg: Type.String(), ssrc: Type.Integer() })),
  packets: count('RTP packets sent.'),
  bytes: count('RTP bytes sent, with headers.'),
  lost: Type.Optional(count('Packets lost, as the leg last reported.')),
  jitter: Type.Optional(ms('Jitter, as the leg last reported')),
});

export const LegStatsSchema = Type.Object({
  links: Type.Array(LinkStatsSchema),
  roundTrip: Type.Optional(ms('The round trip between Weir and the endpoint')),
  streams: Type.Array(StreamStatsSchema, { description: 'What the leg sends to Weir.' }),
  routes: Type.Array(RouteStatsSchema, { description: 'What Weir sends to the leg.' }),
  drops: Type.Record(Type.String(), Type.Integer(), { description: 'Discarded packets, by reason.' }),
});

export type StreamStats = Static<typeof StreamStatsSchema>;
export type RouteStats = Static<typeof RouteStatsSchema>;
export type LegStats = Static<typeof LegStatsSchema>;
