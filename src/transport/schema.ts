import Type from 'typebox';

export const Latch = Type.Enum(['none', 'port', 'nat'], {
  description:
    'Which sources a plain leg accepts. `none`: only the signalled address and port. `port`: also another ' +
    'port of the signalled host; media still goes to the signalled port. `nat`: the first source to send ' +
    'valid media, which then also receives it.',
});

export const TransportStatsSchema = Type.Object({
  id: Type.String(),
  state: Type.Enum(['waiting', 'connecting', 'connected', 'failed']),
  port: Type.Integer(),
  destination: Type.Optional(Type.String({ description: 'The address and port that media is sent to.' })),
  protocol: Type.Optional(Type.Enum(['udp', 'tcp'], { description: 'How media goes to the destination.' })),
  sources: Type.Array(Type.String(), { description: 'The addresses and ports that media is accepted from.' }),
  srtpSuite: Type.Optional(Type.String()),
});
