import type { Static } from 'typebox';
import type { Latch, LinkStatsSchema } from './schema.ts';

export type TransportStats = Static<typeof LinkStatsSchema>;

export interface LocalPorts {
  port: number;
  /** Equal to `port` when RTCP is multiplexed. */
  rtcpPort: number;
}

/** A link as a plain value that can be stored and sent between threads. */
export interface TransportDescription {
  /** Unique in its leg, and stable across renegotiation. */
  id: string;
  port: 'own' | 'shared';
  /** False takes an even/odd pair of ports. Links on the shared port tell RTCP by its packet type regardless. */
  rtcpMux: boolean;
  /** The ports to take again when a leg is restored. Absent, any free ones. */
  local?: LocalPorts;
  /** The signalled address, as an IP literal. Absent for ICE, and while it is unknown. */
  remote?: { address: string; port: number; rtcpAddress: string; rtcpPort: number };
  latch: Static<typeof Latch>;
  /** With `latch: 'nat'`, the only address or CIDR block that may latch. */
  latchFrom?: string;
  /** How many source ports may be latched at once: one per m-line, as ffmpeg opens a socket for each. */
  sources: number;
  ice?: IceDescription;
  dtls?: DtlsDescription;
  /** Exactly one, unless the session-ID shim tells several apart. */
  channels: RtpTransportDescription[];
}

export interface IceCredentials {
  ufrag: string;
  password: string;
}

export interface IceDescription {
  local: IceCredentials;
  /** Absent until Weir's offer is answered. */
  remote?: IceCredentials;
}

export interface DtlsDescription {
  /** Weir's certificate and key, in PEM. */
  identity: { certificate: string; privateKey: string };
  /** Weir's role. Absent, like the fingerprints, until Weir's offer is answered. */
  role?: 'client' | 'server';
  /** The peer's. `hash` is in lower case ("sha-256"), `value` in upper-case hex with colons. */
  fingerprints: { hash: string; value: string }[];
}

export interface RtpTransportDescription {
  id: string;
  /** Session IDs of draft-westerlund-avtcore-transport-multiplexing; equal when RTCP is multiplexed. */
  shim?: { rtp: number; rtcp: number };
  sdes?: SdesDescription;
}

export type SrtpSuite = 'AEAD_AES_128_GCM' | 'AES_CM_128_HMAC_SHA1_80' | 'AES_CM_128_HMAC_SHA1_32';

/** RFC 4568. Keys are the master key and salt, in base64. */
export interface SdesDescription {
  suite: SrtpSuite;
  /** Protects what Weir sends. */
  localKey: string;
  /** Absent until Weir's offer is answered. */
  remoteKey?: string;
}
