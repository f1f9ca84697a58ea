import type {
  EcnDescription,
  FeedbackToken,
  MediaKind,
  OpaqueDescription,
  RemoteSource,
} from '../../leg/description.ts';
import type { DtlsDescription, IceCredentials, KeyWithMki, SrtpSuite } from '../../transport/description.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { Direction } from '../request.ts';
import { type Line, words } from './lines.ts';

/** One side's m-line. `direction` is from the point of view of the side that wrote it. */
export interface Media {
  /** `application` is for data channels, and `opaque` for whatever Weir relays without understanding it. */
  kind: MediaKind | 'application' | 'opaque';
  protocol: string;
  mid?: string;
  direction: Direction;
  codecs: Codec[];
  feedback: Feedback[];
  extensions: Extension[];
  ptime?: number;
  rtcpMux: boolean;
  reducedSize: boolean;
  minimumInterval?: number;
  /** The tokens of `a=rtcp-xr`, each with its value if it has one, such as "rcvr-rtt=all". */
  extendedReports: string[];
  bandwidth: Bandwidth;
  ecn?: Ecn;
  shim?: Shim;
  crypto: Crypto[];
  ice?: IceCredentials;
  setup?: 'actpass' | 'active' | 'passive' | 'holdconn';
  /** The simulcast streams that the endpoint sends. */
  rids: string[];
  /** On an `application` line, which has no codecs (RFC 8841). A size of 0 means no limit. */
  sctp?: { port: number; maxMessageSize: number };
  /** On an `opaque` line, which has no codecs. */
  opaque?: Opaque;
}

export type Opaque = OpaqueDescription['sdp'];

export const DATA_FORMAT = 'webrtc-datachannel';

export interface RemoteMedia extends Media {
  line: Line;
  /** A `bundle-only` line has the port and address of its tagged line. */
  port: number;
  /**
   * The `c=` and `a=rtcp` lines. They are parsed only when needed, because with ICE they are placeholders.
   */
  connection?: Line;
  rtcp?: Line;
  maxPtime?: number;
  sources: RemoteSource[];
  prefix?: { relay: boolean; value: number; line: Line };
  /** Why an `a=crypto` line is missing from `crypto`. */
  cryptoProblem?: string;
  fingerprints: DtlsDescription['fingerprints'];
  /** Whether it has `a=ice-ufrag`, even if its credentials are unusable. */
  wantsIce: boolean;
  iceLite: boolean;
}

export interface LocalMedia extends Media {
  /** The id of the transport that carries the line. */
  link: string;
  claim?: PrefixClaim;
  /** Weir's SSRCs on this line. They are kept through a hold, but written in SDP only while Weir sends. */
  source?: { ssrc: Ssrc; rtxSsrc: Ssrc };
  /** The number of the `a=msid` stream. */
  stream?: number;
}

/** An m-line with port zero. It keeps its place for the life of the leg (RFC 3264 §8). */
export interface Rejected {
  /** Why it was rejected, as a sentence that quotes the line. */
  rejected: string;
  kind: string;
  protocol: string;
  format: string;
  mid?: string;
}

export interface Description<M extends Media> {
  lines: (M | Rejected)[];
  /** The mids of each BUNDLE group, its tag first. */
  bundles: string[][];
  /** `a=extmap-allow-mixed`. */
  mixedExtensions: boolean;
}

export type LocalDescription = Description<LocalMedia>;

export interface RemoteDescription extends Description<RemoteMedia> {
  /** From the session-level `b=` lines. */
  bandwidth: Bandwidth;
}

/** The two sides of an accepted m-line. */
export interface Pair {
  index: number;
  remote: RemoteMedia;
  local: LocalMedia;
  /** What Weir last said in this line. */
  before?: LocalMedia;
}

/** The accepted m-lines that share a transport. The transport attributes are those of the first. */
export type Group = [Pair, ...Pair[]];

export interface Codec {
  payloadType: number;
  /** The encoding name, in the letter case in which it was first written. */
  name: string;
  clockRate: number;
  channels: number;
  fmtp?: string;
}

export type Feedback = { target: number | '*' } & (
  | { token: FeedbackToken }
  | { token: 'ccm pause'; config: number; nowait: boolean }
);

export interface Extension {
  id: number;
  uri: string;
  direction?: Direction;
  attributes?: string;
}

/** In bit/s. */
export interface Bandwidth {
  session?: number;
  senders?: number;
  receivers?: number;
}

export interface Ecn {
  methods: EcnDescription['method'][];
  mode: 'setread' | 'setonly' | 'readonly';
  ect: EcnDescription['ect'];
}

export interface Shim {
  /** Absent for "NoN". */
  ids?: { rtp: number; rtcp: number };
  fixed: boolean;
}

export interface Crypto {
  tag: number;
  suite: SrtpSuite;
  key: string;
  /** All of the line's keys, if the peer names them by MKI. */
  mkiKeys?: KeyWithMki[];
  /** The peer's name for the suite, if it is not the registered one. */
  spelling?: string;
}

/** The part of a room's SSRC space that one m-line holds. */
export interface PrefixClaim {
  kind: MediaKind;
  /**
   * Tells apart the m-lines of one kind on one transport, which need different subsession ids. Absent means
   * 0.
   */
  rank?: number;
  /** The prefix of the peer's SSRCs. Weir's SDP has it with the first bit inverted. */
  prefix: number;
  /** `unknown` until Weir's offer is answered. */
  peer: 'endpoint' | 'secondary' | 'primary' | 'unknown';
  /** Whether Weir was a secondary relay when it made the claim. */
  delegated: boolean;
}

export function isLive<M extends Media>(line: M | Rejected | undefined): line is M {
  return line !== undefined && !('rejected' in line);
}

export function isRtp<M extends Media>(media: M): media is M & { kind: MediaKind } {
  return media.kind === 'audio' || media.kind === 'video';
}

export function reject(media: LocalMedia | RemoteMedia, reason: string): Rejected {
  const { kind, protocol, mid, opaque } = media;
  if (opaque)
    return { rejected: reason, kind: opaque.media, protocol, mid, format: words(opaque.formats)[0] ?? '0' };
  const format = 'line' in media ? words(media.line.value)[3] : media.codecs[0]?.payloadType;
  return {
    rejected: reason,
    kind,
    protocol,
    mid,
    format: String(format ?? (isRtp(media) ? 0 : DATA_FORMAT)),
  };
}

export function sends(direction: Direction): boolean {
  return direction === 'sendrecv' || direction === 'sendonly';
}

export function receives(direction: Direction): boolean {
  return direction === 'sendrecv' || direction === 'recvonly';
}

/** Returns the direction that answers `direction`, limited to what the answering side is `willing` to do. */
export function reverse(direction: Direction, willing: Direction = 'sendrecv'): Direction {
  const receive = sends(direction) && receives(willing);
  if (receives(direction) && sends(willing)) return receive ? 'sendrecv' : 'sendonly';
  return receive ? 'recvonly' : 'inactive';
}

/** An m-line with codecs and no other attributes. */
export function bareMedia(kind: Media['kind'], protocol: string, codecs: Codec[]): Media {
  return {
    kind,
    protocol,
    direction: 'sendrecv',
    codecs,
    feedback: [],
    extensions: [],
    rtcpMux: false,
    reducedSize: false,
    extendedReports: [],
    bandwidth: {},
    crypto: [],
    rids: [],
  };
}
