import Type, { type Static } from 'typebox';
import { Latch } from '../transport/schema.ts';

const CLOSED = { additionalProperties: false } as const;

const Port = (description: string) => Type.Integer({ minimum: 1, maximum: 65535, description });

const Direction = Type.Enum(['sendrecv', 'sendonly', 'recvonly', 'inactive'], {
  description:
    'What the endpoint does: a `sendonly` leg publishes, a `recvonly` leg watches. Default `sendrecv`.',
});

const Ptime = Type.Number({
  minimum: 2.5,
  maximum: 200,
  description: 'The audio packet duration, in milliseconds.',
});

const CodecName = Type.String({
  pattern: '^[A-Za-z0-9][A-Za-z0-9._+-]*(/[0-9]{1,6}(/[0-9])?)?$',
  maxLength: 64,
  description: 'A name such as `opus`, or `name/rate[/channels]` such as `l16/16000/1`.',
});

const Codec = Type.Union([
  CodecName,
  Type.Object(
    {
      name: CodecName,
      payloadType: Type.Optional(Type.Integer({ minimum: 0, maximum: 127 })),
      kind: Type.Optional(
        Type.Enum(['audio', 'video'], { description: 'Needed for a codec that Weir does not know.' }),
      ),
      fmtp: Type.Optional(
        Type.String({ pattern: '^[ -~]*$', maxLength: 1024, description: 'The parameters of `a=fmtp`.' }),
      ),
    },
    CLOSED,
  ),
]);

const Codecs = (description: string, minItems = 1) =>
  Type.Array(Codec, { minItems, maxItems: 32, description });

const Remote = Type.Object(
  {
    address: Type.String({ maxLength: 45, description: 'An IPv4 or IPv6 address, not a host name.' }),
    port: Port('Where RTP goes. RTCP goes to the next port.'),
    videoPort: Type.Optional(Port('Where video goes on a leg that has audio too. Default `port` + 2.')),
  },
  { ...CLOSED, description: 'With `codecs`: where the endpoint receives.' },
);

const Offer = Type.Object(
  {
    codecs: Type.Optional(
      Codecs(
        "In order of preference; none for data alone. Default: the common codecs of the room's mode.",
        0,
      ),
    ),
    direction: Type.Optional(Direction),
    audioDirection: Type.Optional(Direction),
    videoDirection: Type.Optional(Direction),
    ptime: Type.Optional(Ptime),
    security: Type.Optional(
      Type.Enum(['plain', 'sdes', 'dtls', 'webrtc'], { description: "The leg's `kind`. Default `plain`." }),
    ),
    feedback: Type.Optional(
      Type.Boolean({ description: 'Offers the AVPF profile and RTCP feedback. Default true.' }),
    ),
    rtcpMux: Type.Optional(Type.Boolean({ description: 'Offers `a=rtcp-mux`. Default true.' })),
    bundle: Type.Optional(Type.Boolean({ description: 'Offers one port for audio and video.' })),
    data: Type.Optional(Type.Boolean({ description: 'Offers data channels. Needs `security: webrtc`.' })),
    ecn: Type.Optional(Type.Boolean({ description: 'Offers ECN (RFC 6679).' })),
    pause: Type.Optional(Type.Boolean({ description: 'Offers `ccm pause` (RFC 7728).' })),
    subsessions: Type.Optional(Type.Boolean({ description: 'Offers `a=ssrc-prefix`. Implies `bundle`.' })),
    shim: Type.Optional(Type.Boolean({ description: 'Offers `a=session-mux-id`. Implies `bundle`.' })),
  },
  { ...CLOSED, description: 'Asks Weir to make the offer. `PATCH` the leg with `sdp` to bring the answer.' },
);

const media = {
  sdp: Type.Optional(
    Type.String({ maxLength: 262_144, description: "An offer, or the answer to Weir's pending offer." }),
  ),
  offer: Type.Optional(Offer),
  codecs: Type.Optional(Codecs('Makes a plain leg with no SDP to write.')),
  remote: Type.Optional(Remote),
  direction: Type.Optional(Direction),
  ptime: Type.Optional(Ptime),
  latch: Type.Optional(Latch),
  latchFrom: Type.Optional(
    Type.String({
      maxLength: 49,
      description: 'With `latch: nat`, the only address or CIDR block that may latch.',
    }),
  ),
};

/**
 * The fields of a request to create a leg that negotiation reads. It needs one of `sdp`, `codecs` and
 * `offer`.
 */
export const NegotiationRequestSchema = Type.Object({
  ...media,
  port: Type.Optional(
    Type.Enum(['own', 'shared'], { description: 'Default `own`. WebRTC legs always use the shared port.' }),
  ),
  interface: Type.Optional(
    Type.String({
      maxLength: 32,
      description: 'The network to use, by its name in `--interface`. Default: the media address.',
    }),
  ),
});

/** The fields of a request to change a leg that negotiation reads. */
export const RenegotiationRequestSchema = Type.Object({
  ...media,
  sdpType: Type.Optional(
    Type.Enum(['offer', 'answer'], {
      description:
        "Default `answer` while Weir's offer is pending, and `offer` otherwise. A further `answer` replaces the last.",
    }),
  ),
});

export type NegotiationRequest = Static<typeof NegotiationRequestSchema>;
export type RenegotiationRequest = Static<typeof RenegotiationRequestSchema>;
export type OfferRequest = Static<typeof Offer>;
export type CodecRequest = Static<typeof Codec>;
export type Direction = Static<typeof Direction>;
