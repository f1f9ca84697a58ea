import Type, { type Static, type TObject } from 'typebox';
import { LegOptionsSchema } from '../leg/options.ts';
import { NegotiationRequestSchema, RenegotiationRequestSchema } from '../negotiation/index.ts';
import { RoomMode, RoomOptionsSchema } from '../room/description.ts';

/** Makes an object's schema refuse unknown fields. */
export const CLOSED = { additionalProperties: false } as const;

export const LegKind = Type.Enum(['plain', 'sdes', 'dtls', 'webrtc']);
export const Time = Type.String({ format: 'date-time' });

const NodeId = Type.Optional(
  Type.String({ description: 'In a cluster, the node that `worker` belongs to.' }),
);

/**
 * An id that a request looks up. The limit is the router's for a path segment, so an unknown id is still a
 * 404.
 */
export const IdText = (description?: string) => Type.String({ maxLength: 100, description });

export const RoomParams = Type.Object({ room: IdText() });
export const LegParams = Type.Object({ room: IdText(), leg: IdText() });

export const NewId = Type.Optional(
  Type.String({
    maxLength: 64,
    pattern: '^[A-Za-z0-9_+][A-Za-z0-9_+.~@:-]*$',
    description: 'Default: a random UUID. A taken id is 409.',
  }),
);

export const NewRoomSchema = Type.Object(
  { id: NewId, mode: RoomMode, ...RoomOptionsSchema.properties },
  { ...CLOSED, examples: [{ id: 'demo', mode: 'translator' }] },
);

export const RoomChangeSchema = Type.Object(RoomOptionsSchema.properties, {
  ...CLOSED,
  examples: [{ emptyTimeout: 600 }],
});

export const RoomSchema = Type.Object(
  {
    id: Type.String(),
    mode: RoomMode,
    ...RoomOptionsSchema.properties,
    legCount: Type.Integer(),
    node: NodeId,
    worker: Type.Integer({ description: 'The media worker that the room, or its primary relay, lives on.' }),
    createdAt: Time,
  },
  { description: 'The room.' },
);

export const NewLegSchema = Type.Object(
  { id: NewId, ...NegotiationRequestSchema.properties, ...LegOptionsSchema.properties },
  { ...CLOSED, examples: [{ id: 'bob', codecs: ['opus'], remote: { address: '127.0.0.1', port: 5004 } }] },
);

export const LegChangeSchema = Type.Object(
  { ...RenegotiationRequestSchema.properties, ...LegOptionsSchema.properties },
  { ...CLOSED, examples: [{ mute: true }] },
);

const ports = { port: Type.Integer(), rtcpPort: Type.Integer() };

const Media = Type.Object({
  mid: Type.String(),
  kind: Type.Enum(['audio', 'video']),
  ...ports,
  codecs: Type.Array(
    Type.Object({
      name: Type.String(),
      payloadType: Type.Integer(),
      clockRate: Type.Integer(),
      channels: Type.Integer(),
    }),
  ),
});

const Local = Type.Object(
  {
    address: Type.String(),
    ...ports,
    videoPort: Type.Optional(Type.Integer()),
    videoRtcpPort: Type.Optional(Type.Integer()),
  },
  { description: 'Where the endpoint sends. `port` and `rtcpPort` are those of the first m-line.' },
);

export const LegMoveSchema = Type.Object(
  {
    node: NodeId,
    sdp: Type.Optional(
      Type.String({ description: "Weir's SDP at the new address. Absent for a WebRTC leg." }),
    ),
    local: Type.Optional(Local),
  },
  { description: 'Where the leg is moving to, because its node is draining.' },
);
export type LegMove = Static<typeof LegMoveSchema>;

export const LegSchema = Type.Object(
  {
    id: Type.String(),
    room: Type.String(),
    kind: LegKind,
    sdp: Type.String({
      description:
        "Weir's answer or offer; for a `codecs` leg, a file that a player opens. Hidden from the read token.",
    }),
    awaitingAnswer: Type.Boolean({
      description: "Whether `sdp` is an offer that needs the endpoint's answer.",
    }),
    local: Local,
    media: Type.Array(Media, { description: 'Each accepted m-line.' }),
    ...LegOptionsSchema.properties,
    node: NodeId,
    worker: Type.Integer({ description: 'The media worker that the leg is on.' }),
    moving: Type.Optional(LegMoveSchema),
    createdAt: Time,
  },
  { description: 'The leg.' },
);

export const DEFAULT_PAGE_SIZE = 100;

export const PageQuerySchema = Type.Object(
  {
    limit: Type.Optional(Type.Integer({ minimum: 1, maximum: 1000, default: DEFAULT_PAGE_SIZE })),
    after: Type.Optional(IdText('The `next` of the previous page.')),
  },
  CLOSED,
);

export function pageOf<Item extends TObject>(item: Item) {
  return Type.Object(
    {
      items: Type.Array(item),
      next: Type.Optional(Type.String({ description: 'Present while more follow: pass it as `after`.' })),
    },
    { description: 'One page, in order of id.' },
  );
}

export const ProblemSchema = Type.Object({
  title: Type.String(),
  status: Type.Integer(),
  detail: Type.String({ description: 'Names the cause.' }),
});

export type NewRoom = Static<typeof NewRoomSchema>;
export type RoomChange = Static<typeof RoomChangeSchema>;
export type Room = Static<typeof RoomSchema>;
export type NewLeg = Static<typeof NewLegSchema>;
export type LegChange = Static<typeof LegChangeSchema>;
export type Leg = Static<typeof LegSchema>;
export type PageQuery = Static<typeof PageQuerySchema>;
export type Problem = Static<typeof ProblemSchema>;

export interface Page<Item> {
  items: Item[];
  next?: string;
}

/** Returns only the fields of `value` that `schema` names. */
export function pick<Schema extends TObject>(schema: Schema, value: Static<Schema>): Static<Schema> {
  const fields = Object.entries(value as object).filter(([name]) => Object.hasOwn(schema.properties, name));
  return Object.fromEntries(fields) as Static<Schema>;
}
