import { randomBytes } from 'node:crypto';
import type { Clip } from './clips.ts';

export const OPUS_PAYLOAD_TYPE = 111;
export const SUITE = 'AES_CM_128_HMAC_SHA1_80';

/** One endpoint of the load generator, on a port of its own. */
export interface Member {
  port: number;
  direction: 'sendonly' | 'recvonly' | 'sendrecv';
  /** What it sends in a mix. */
  clip?: Clip;
  /** The audio level that its packets state, in -dBov. */
  level?: number;
}

/** What joins the load generator to the server. */
export interface Link {
  serverAddress: string;
  generatorAddress: string;
  /** Put before a command, runs it on the generator's side. */
  enter: string[];
}

export const LOOPBACK: Link = { serverAddress: '127.0.0.1', generatorAddress: '127.0.0.1', enter: [] };

/** Rooms of WebRTC clients. Each viewer receives the microphone and any camera of every publisher of its room. */
export interface Conference {
  rooms: number;
  publishers: number;
  viewers: number;
  /** Each camera's rate, or 0 for none. */
  videoKbps: number;
}

/** The default export of a file in workloads/, which is chosen by its name. */
export interface Workload {
  /** Makes it a workload of WebRTC clients, which has no `rooms` or `traffic` of the plain generator's. */
  conference?: Conference;
  /** Weir's room mode, and the kind of port that its legs get. */
  mode: 'translator' | 'sfu' | 'mixer';
  port: 'own' | 'shared';
  /** Each receiver gets every other sender of its room. */
  rooms?: Member[][];
  /** What each sender sends: `burst` packets of `bytes`, RTP header included, every `interval` ms. A clip has its own sizes. */
  traffic?: { bytes: number; burst: number; interval: number };
  /** Receivers negotiate NACK, and SRTP with a key each. Senders stay plain. */
  srtp?: boolean;
  /** The room option. */
  audioLastN?: number;
  /** Default: loopback. */
  link?: Link;
  /** `WEIR_*` variables. */
  settings?: Record<string, string>;
  /** The most CPU per packet that Weir may take, as a share of the best other peer's. Without it, no rival runs. */
  target?: number;
}

/** How WebRTC clients join a server. The methods that take a description return the server's. */
export interface Signalling {
  createRoom(room: string, options?: object): Promise<unknown>;
  publish(room: string, offer: string): Promise<string>;
  /** The server takes the viewer's `offer`, or makes its own and takes the viewer's `answer`. */
  watch(room: string, viewer: { offer: string; answer?(offered: string): string }): Promise<string>;
}

export interface Server {
  pid: number;
  signalling?: Signalling;
  /** Whether it is at full speed already, so that a run need wait only for congestion control. */
  warm?: boolean;
  /** Where its HTTP API is. */
  url?: string;
  closeRooms?(): Promise<void>;
  /** Sets up one room. Returns the port that each member sends to, or 0 where it has none. */
  connect(name: string, members: Member[], workload: Workload): Promise<number[]>;
  /** How many frames it has mixed late so far, if it tells. */
  lateFrames?(): Promise<number>;
  scrape?(): Promise<string>;
  stop(): Promise<void>;
}

/** The default export of a file in peers/, which is chosen by its name. */
export interface Peer {
  /** Whether Weir's target is measured against it. */
  rival: boolean;
  /** Whether it is run on a workload. Default: on all. */
  takes?(workload: Workload): boolean;
  start(workload: Workload): Promise<Server>;
}

export interface Options {
  /** By name. Without them, each study has its own. */
  peers?: string[];
  /** Another built checkout of Weir, which runs as the peer `baseline`. */
  baseline?: string;
  /** The most CPU per packet that Weir may take, as a share of the baseline's. */
  atMost?: number;
  /** Whether each Weir's process serves all its runs of the WebRTC workloads. */
  keep?: boolean;
  runs: number;
  /** Seconds, before and of the measured window. */
  warmUp?: number;
  seconds?: number;
  /** The network paths of the `quality` study, by name. */
  paths?: string[];
}

/** The default export of a file in studies/, which is chosen by its name. Returns whether it was on target. */
export type Study = (options: Options) => Promise<boolean>;

export const overWebRtc = (conference: Conference): Workload => ({
  conference,
  mode: 'sfu',
  port: 'shared',
  target: 1,
});

/** Rooms of the same shape, with an even port for each member. The servers take theirs from 10000 up. */
export function rooms(count: number, directions: Member['direction'][]): Member[][] {
  return Array.from({ length: count }, (_, room) =>
    directions.map((direction, i) => ({ direction, port: 2000 + 2 * (room * directions.length + i) })),
  );
}

/** One room with three speakers. */
export function conference({ noisy, listening }: { noisy: number; listening: number }): Member[] {
  const clips: Clip[] = ['slt', 'rms', 'awb', ...Array(noisy).fill('noise')];
  const [members] = rooms(1, [...clips.map(() => 'sendrecv'), ...Array(listening).fill('recvonly')]);
  return members.map((member, i) => ({ ...member, clip: clips[i] }));
}

export function sdpOf(
  { port, direction, level }: Member,
  { mode, srtp, link = LOOPBACK }: Partial<Workload> = {},
): string {
  const secure = srtp && direction === 'recvonly';
  const [type, codec] = mode === 'mixer' ? [OPUS_PAYLOAD_TYPE, 'opus/48000/2'] : [0, 'PCMU/8000'];
  const address = `IN IP4 ${link.generatorAddress}`;
  const session = ['v=0', `o=- ${port} 1 ${address}`, 's=-', `c=${address}`, 't=0 0'];
  const media = [
    `m=audio ${port} RTP/${secure ? 'SAVPF' : 'AVP'} ${type}`,
    `a=rtpmap:${type} ${codec}`,
    'a=rtcp-mux',
    `a=${direction}`,
    ...(level ? ['a=extmap:1 urn:ietf:params:rtp-hdrext:ssrc-audio-level'] : []),
    ...(secure
      ? ['a=rtcp-fb:* nack', `a=crypto:1 ${SUITE} inline:${randomBytes(30).toString('base64')}`]
      : []),
  ];
  return [...session, ...media, ''].join('\r\n');
}
