import Type, { type Static } from 'typebox';
import { LegOptionsSchema } from '../../leg/options.ts';
import type { RoomDescription } from '../../room/description.ts';
import type { IceServer } from '../ice-servers.ts';
import { CLOSED, IdText, type Leg } from '../schemas.ts';

export const PermissionSchema = Type.Enum(['publish', 'watch']);
export type Permission = Static<typeof PermissionSchema>;

const { name, preferredLayer } = LegOptionsSchema.properties;

const PublicationSchema = Type.Object(
  {
    mid: Type.String({ maxLength: 32 }),
    source: Type.Enum(['microphone', 'camera', 'screen']),
    enabled: Type.Boolean(),
  },
  CLOSED,
);

const publications = Type.Optional(Type.Array(PublicationSchema, { maxItems: 8 }));
const sdp = Type.String({ maxLength: 262_144 });
const serial = Type.Integer();
const channelId = Type.Integer({ minimum: 0, maximum: 65_534 });
const MovedChannelSchema = Type.Object(
  { from: channelId, to: channelId, sent: Type.Integer({ minimum: 0 }) },
  CLOSED,
);
/** A data channel's ids on the first and second connections, and how many messages were sent on the first. */
export type MovedChannel = Static<typeof MovedChannelSchema>;

/** The schemas of the messages that a client may send on its signalling socket, by `type`. */
export const CLIENT_MESSAGES = {
  join: Type.Object(
    {
      type: Type.Literal('join'),
      token: Type.Optional(Type.String({ maxLength: 8192 })),
      name,
      resume: Type.Optional(IdText()),
    },
    CLOSED,
  ),
  offer: Type.Object({ type: Type.Literal('offer'), sdp }, CLOSED),
  'move-offer': Type.Object({ type: Type.Literal('move-offer'), serial, sdp }, CLOSED),
  'move-channels': Type.Object(
    {
      type: Type.Literal('move-channels'),
      serial,
      channels: Type.Array(MovedChannelSchema, { maxItems: 64 }),
    },
    CLOSED,
  ),
  'move-abandon': Type.Object({ type: Type.Literal('move-abandon') }, CLOSED),
  'move-ready': Type.Object({ type: Type.Literal('move-ready'), serial, publications }, CLOSED),
  update: Type.Object(
    {
      type: Type.Literal('update'),
      name,
      preferredLayer,
      publications,
    },
    CLOSED,
  ),
};

export type ClientMessage = {
  [Name in keyof typeof CLIENT_MESSAGES]: Static<(typeof CLIENT_MESSAGES)[Name]>;
}[keyof typeof CLIENT_MESSAGES];

/** What one of a participant's m-lines carries, as the participant describes it. */
export type Publication = Static<typeof PublicationSchema>;

/** A leg, as the others in its room may see it. */
export interface Participant {
  id: string;
  name?: string;
  kind: Leg['kind'];
  /** False for a leg that only watches. */
  publishes: boolean;
  /** Whether it is muted, by the control API or, for audio, by the participant itself. */
  muted: { audio: boolean; video: boolean };
  /** Empty for a leg that did not join by signalling. */
  publications: Publication[];
}

export type CloseCode =
  | 'unauthorized'
  | 'forbidden'
  | 'not-found'
  | 'invalid'
  | 'conflict'
  | 'exhausted'
  | 'too-fast'
  | 'timeout'
  | 'removed'
  /** The leg is gone but the room is not, so the client should join again. */
  | 'moved'
  | 'failed';

export interface Welcome {
  type: 'welcome';
  /** The id that the leg takes with the first offer. */
  id: string;
  /** A later socket gives this as `resume`, to take the leg over. */
  secret: string;
  mode: RoomDescription['mode'];
  /** The room's option. The client needs no more receiving audio m-lines than this. */
  audioLastN?: number;
  allow: Permission[];
  iceServers: IceServer[];
  participants: Participant[];
  /**
   * On a resumed leg, Weir's ICE username fragment. It shows whether a move was completed while the socket
   * was down.
   */
  ufrag?: string;
  speaker?: string;
  /** Whether the room is being recorded. */
  recording?: boolean;
}

export type ServerMessage =
  | Welcome
  | { type: 'answer'; sdp: string }
  /** An `update` has taken effect. */
  | { type: 'updated' }
  | { type: 'participant'; participant: Participant }
  | { type: 'left'; id: string }
  | { type: 'speaker'; id: string }
  | { type: 'recording'; active: boolean }
  /** How many receiving m-lines of each kind the room's streams would fill. */
  | { type: 'slots'; audio: number; video: number }
  /** What now fills a receiving m-line; without `source`, nothing. */
  | { type: 'slot'; mid: string; source?: { id: string; mid: string } }
  | { type: 'encoding'; mid: string; rid?: string; active: boolean }
  /**
   * Data channels were lost in a restart. An offer from a new connection brings them back, on the same leg.
   */
  | { type: 'reconnect' }
  /**
   * The leg's node is draining. Open a second connection with `move-offer`. Once it is connected, send
   * `move-channels` if there are data channels, and then `move-ready`.
   */
  | { type: 'move'; serial: number }
  | { type: 'move-answer'; serial: number; sdp: string }
  /** The first connection's channels end after this many messages each, and the second's have the rest. */
  | { type: 'move-channels'; serial: number; delivered: number[] }
  /** The second connection now carries the call, and the first is closed. All slots start empty. */
  | { type: 'moved' }
  | { type: 'move-cancelled' }
  /**
   * The URLs of the cluster's nodes, for a client that reached one of them by its own URL. Any can resume the
   * leg.
   */
  | { type: 'servers'; urls: string[] }
  /** Says why the socket is closing. No message follows it. */
  | { type: 'closed'; code: CloseCode; detail: string };
