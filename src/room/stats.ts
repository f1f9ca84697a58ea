import Type, { type Static } from 'typebox';
import { CongestionStatsSchema } from '../leg/congestion/schema.ts';
import { DataStatsSchema } from '../leg/data/schema.ts';
import { TransportStatsSchema } from '../transport/schema.ts';

const Kind = Type.Enum(['audio', 'video']);
const count = (description: string) => Type.Integer({ description });
const ms = (description: string) => Type.Number({ description: `${description}, in ms.` });

export const Source = Type.Object({ leg: Type.String(), ssrc: Type.Integer() });

export const SourceStream = Type.Object({
  spatial: count('The simulcast or spatial layer; 0 is the smallest picture.'),
  temporal: Type.Optional(count('The highest temporal layer, where that is limited.')),
  rid: Type.Optional(Type.String()),
});

const Marks = Type.Object(
  { notEct: Type.Integer(), ect0: Type.Integer(), ect1: Type.Integer(), ce: Type.Integer() },
  { description: 'Packets by ECN mark.' },
);

const PlayoutStatsSchema = Type.Object(
  {
    level: count('Of the latest 20 ms, in dB below overload; 127 is silence.'),
    mixed: Type.Optional(
      Type.Boolean({ description: 'Whether it is among the loudest, in a `mixer` room.' }),
    ),
    decoded: count('Packets decoded. Those known to be silent are not.'),
    recovered: count('Lost packets rebuilt from in-band FEC.'),
    concealed: ms('Sound made up for lost, late and undecodable packets'),
    discarded: Type.Object(
      { early: Type.Integer(), late: Type.Integer(), duplicate: Type.Integer(), undecodable: Type.Integer() },
      { description: 'Packets that arrived and were not played (RFC 7002).' },
    ),
  },
  { description: 'The jitter buffer and decoder, for audio that Weir mixes or transcodes.' },
);

export const StreamStatsSchema = Type.Object({
  ssrc: Type.Integer(),
  mid: Type.String(),
  kind: Kind,
  codec: Type.String(),
  cname: Type.Optional(Type.String()),
  packets: count('RTP packets received.'),
  bytes: count('RTP bytes received, with headers.'),
  shortcutPackets: count('Deprecated, and always 0.'),
  lost: count('Packets expected and not received.'),
  duplicates: Type.Integer(),
  jitter: ms('Interarrival jitter'),
  ecn: Marks,
  state: Type.Enum(['playing', 'pausing', 'paused', 'resuming', 'sender-paused', 'refused', 'discarding'], {
    description:
      '`refused`: the sender declined to pause. `discarding`: nobody wants it, and it cannot be paused.',
  }),
  rid: Type.Optional(Type.String()),
  repair: Type.Optional(
    Type.Object({
      requested: count('Packets that Weir asked for by NACK, repetitions included.'),
      repaired: count('Lost packets that came after all.'),
    }),
  ),
  keyFrameRequests: count('PLIs and FIRs that Weir itself sent.'),
  receivers: count('Routes that want it.'),
  playout: Type.Optional(PlayoutStatsSchema),
});

export const RouteStatsSchema = Type.Object({
  ssrc: count('The SSRC as this leg sees it.'),
  mid: Type.String(),
  kind: Kind,
  codec: Type.String(),
  source: Type.Optional(Source),
  state: Type.Enum(['playing', 'pausing', 'paused', 'local-paused'], {
    description: '`local-paused`: the source is muted or has paused by itself, or the path has no room.',
  }),
  packets: count('RTP packets sent.'),
  bytes: count('RTP bytes sent, with headers.'),
  lost: Type.Optional(count('Packets lost, as the leg last reported.')),
  jitter: Type.Optional(ms('Jitter, as the leg last reported')),
  extendedReports: Type.Record(Type.String(), Type.Integer(), {
    description: "Packets by their fate in the leg's RTCP XR, such as `lostAfterRepair`.",
  }),
  layer: Type.Optional(SourceStream),
  targetBitrate: Type.Optional(count("A video's share of a limited path, in bit/s.")),
  playoutDelay: Type.Optional(
    Type.Integer({
      description:
        'How long the leg is being asked to hold this video, because it keeps losing packets. In ms.',
    }),
  ),
  bitrateLimit: Type.Optional(
    count("The leg's TMMBR, in bit/s with headers. Weir exceeds it where it has nothing smaller to send."),
  ),
  repair: Type.Optional(
    Type.Object({
      requested: count('Packets that the leg asked for by NACK.'),
      resent: count('Packets that Weir sent again.'),
    }),
  ),
  redundancy: Type.Optional(
    count('For audio to a leg that takes RED: how many earlier packets each one repeats.'),
  ),
  keyFrameRequests: Type.Optional(count('PLIs and FIRs from the leg, where they end at Weir.')),
  viewer: Type.Optional(
    Type.Object(
      {
        firstPicture: Type.Optional(ms('The latest wait from wanting the video until its first key frame')),
        paused: ms('The time without video after that, for congestion or a key frame'),
        unrepaired: count('Packets that the leg reported lost, and that Weir did not send again.'),
      },
      { description: 'What a viewer notices of a video, in an `sfu` or `mixer` room.' },
    ),
  ),
  mix: Type.Optional(
    Type.Object({
      contributors: Type.Array(Source, { description: 'The sources that the leg hears now.' }),
      sharedEncoder: Type.Boolean({ description: 'False while the leg has an encoder to itself.' }),
    }),
  ),
  transcodedFrom: Type.Optional(Type.String({ description: "The source's codec, where the leg lacks it." })),
  repacketised: Type.Optional(
    Type.Object({
      ptime: ms('The packet duration sent'),
      ratio: Type.Number({ description: 'Packets out per packet in.' }),
    }),
  ),
});

export const UnroutedReason = Type.Enum(['no-common-codec', 'no-free-section', 'no-free-ssrc']);

const UnroutedStatsSchema = Type.Object({
  source: Source,
  kind: Kind,
  codec: Type.String(),
  reason: UnroutedReason,
});

export const EcnState = Type.Enum(['off', 'probing', 'active', 'failed']);
export const EcnFailure = Type.Enum(['bleached', 'black-hole', 'no-feedback']);

const SessionStatsSchema = Type.Object({
  mids: Type.Array(Type.String()),
  ssrc: count("Weir's own SSRC."),
  subsession: Type.Optional(Type.Object({ localPrefix: Type.String(), remotePrefix: Type.String() })),
  shim: Type.Optional(
    Type.Object({ rtp: Type.Integer(), rtcp: Type.Integer() }, { description: 'Session IDs.' }),
  ),
  ecn: Type.Optional(
    Type.Object({ receive: Type.Boolean(), send: EcnState, reason: Type.Optional(EcnFailure) }),
  ),
  rtcp: Type.Object({
    forwardedReports: count("Other legs' reports sent to this one."),
    forwardedDatagrams: count('The datagrams that carried them.'),
  }),
});

export const LegStatsSchema = Type.Object({
  links: Type.Array(TransportStatsSchema),
  roundTrip: Type.Optional(ms('The round trip between Weir and the endpoint')),
  congestion: Type.Optional(CongestionStatsSchema),
  sessions: Type.Array(SessionStatsSchema, { description: 'RTP sessions and subsessions.' }),
  streams: Type.Array(StreamStatsSchema, { description: 'What the leg sends to Weir.' }),
  routes: Type.Array(RouteStatsSchema, { description: 'What Weir sends to the leg.' }),
  unrouted: Type.Array(UnroutedStatsSchema, {
    description: 'Streams that the leg should receive and cannot.',
  }),
  data: Type.Optional(DataStatsSchema),
  opaque: Type.Optional(
    Type.Array(
      Type.Object({
        flow: Type.String({ description: 'The media type and protocol, such as `image udptl`.' }),
        peer: Type.Optional(Type.String({ description: 'The leg that its datagrams are relayed to.' })),
        received: Type.Integer(),
        sent: Type.Integer(),
      }),
      { description: 'Datagrams on the m-lines that Weir relays without understanding them.' },
    ),
  ),
  drops: Type.Record(Type.String(), Type.Integer(), { description: 'Discarded packets, by reason.' }),
});

export type PlayoutStats = Static<typeof PlayoutStatsSchema>;
export type StreamStats = Static<typeof StreamStatsSchema>;
export type RouteStats = Static<typeof RouteStatsSchema>;
export type LegStats = Static<typeof LegStatsSchema>;
export type UnroutedStats = Static<typeof UnroutedStatsSchema>;
export type SessionStats = Static<typeof SessionStatsSchema>;
