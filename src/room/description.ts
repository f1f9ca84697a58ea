import Type, { type Static } from 'typebox';
import type { MediaKind } from '../leg/description.ts';

export const RoomMode = Type.Enum(['translator', 'sfu', 'mixer'], {
  description: 'The topology (RFC 7667).',
});

export const MAX_BANNED = 1000;

const Dscp = Type.Integer({ minimum: 0, maximum: 63 });

/** What the API can set on a room, when creating it or later. */
export const RoomOptionsSchema = Type.Object({
  dscp: Type.Optional(
    Type.Object(
      { audio: Type.Optional(Dscp), video: Type.Optional(Dscp) },
      { additionalProperties: false, description: "DSCP by media kind, in place of the server's." },
    ),
  ),
  ecn: Type.Optional(
    Type.Enum(['negotiated', 'l4s'], {
      description:
        'Default `negotiated`: only legs with `a=ecn-capable-rtp` are sent ECN marks. In an `sfu` or `mixer` room, `l4s` sends ECT(1) to every leg with `ack ccfb`.',
    }),
  ),
  rtcpHold: Type.Optional(
    Type.Number({
      minimum: 0,
      maximum: 1000,
      description:
        "The longest that forwarded reports are gathered, in milliseconds, in place of the server's.",
    }),
  ),
  lastN: Type.Optional(
    Type.Integer({
      minimum: 0,
      description:
        'In an `sfu` room, each leg receives the video of only this many latest speakers. Default: all.',
    }),
  ),
  audioLastN: Type.Optional(
    Type.Integer({
      minimum: 1,
      description:
        'In an `sfu` room, each leg receives the audio of only this many loudest sources. Default: all.',
    }),
  ),
  mixedSpeakers: Type.Optional(
    Type.Integer({
      minimum: 1,
      maximum: 15,
      description: 'In a `mixer` room, how many of the loudest sources are mixed. Default 3.',
    }),
  ),
  codecs: Type.Optional(
    Type.Array(Type.String({ pattern: '^[A-Za-z0-9][A-Za-z0-9._+-]*(/[1-9][0-9]{0,5})?$', maxLength: 64 }), {
      minItems: 1,
      maxItems: 32,
      description:
        'The audio and video codecs that the room accepts, as `name` or `name/rate`, in order of preference. Default: all.',
    }),
  ),
  banned: Type.Optional(
    Type.Array(Type.String({ maxLength: 255 }), {
      maxItems: MAX_BANNED,
      description: 'The `sub` of each guest whose join tokens this room refuses.',
    }),
  ),
  emptyTimeout: Type.Optional(
    Type.Number({ minimum: 0, description: 'Seconds without a leg before the room is closed; 0 for never.' }),
  ),
});

export type RoomOptions = Static<typeof RoomOptionsSchema>;

export interface RoomDescription {
  id: string;
  mode: Static<typeof RoomMode>;
  options: RoomOptions;
  /** They are part of the description so that they are stored, restored and moved with the room. */
  recordings?: RunningRecording[];
}

export interface RunningRecording {
  id: string;
  /** Absent for all legs. */
  legs?: string[];
  createdAt: string;
}

/** The server's settings that rooms act on. */
export interface MediaSettings {
  dscp: Record<MediaKind, number>;
  /** Set only by a room's option. */
  ecn?: RoomOptions['ecn'];
  /** The longest that forwarded reports are held, in ms. */
  rtcpHold: number;
  /** How long a leg may be silent, in seconds; 0 for ever. */
  idleTimeout: number;
  maxSsrcsPerLeg: number;
  maxPacketRate: number;
}
