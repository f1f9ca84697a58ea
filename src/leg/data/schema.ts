import Type, { type Static } from 'typebox';

const count = (description: string) => Type.Integer({ description });

const ChannelStatsSchema = Type.Object({
  id: count('The SCTP stream.'),
  label: Type.String(),
  protocol: Type.String(),
  ordered: Type.Boolean(),
  maxRetransmits: Type.Optional(Type.Integer()),
  maxPacketLifeTime: Type.Optional(count('In ms.')),
  messagesReceived: count('From the leg.'),
  bytesReceived: Type.Integer(),
  messagesSent: count('Queued for the leg.'),
  bytesSent: Type.Integer(),
  waiting: count("The leg's messages that wait for a reader to make room."),
});

export const DataStatsSchema = Type.Object(
  {
    state: Type.Enum(['connecting', 'connected', 'closed']),
    detail: Type.Optional(Type.String({ description: 'Why the association closed.' })),
    roundTrip: Type.Optional(Type.Number({ description: 'In ms.' })),
    congestionWindow: Type.Optional(count('In bytes.')),
    sendBuffer: Type.Optional(count('Bytes that wait to be sent to the leg.')),
    receiveBuffer: Type.Optional(count('Bytes from the leg that wait to be completed or relayed.')),
    retransmissions: Type.Optional(count('Chunks sent again.')),
    abandoned: Type.Optional(count('Partially reliable messages that were given up.')),
    channels: Type.Array(ChannelStatsSchema),
  },
  { description: 'The SCTP association and its data channels, if the leg negotiated one.' },
);

export type ChannelStats = Static<typeof ChannelStatsSchema>;
export type DataStats = Static<typeof DataStatsSchema>;
