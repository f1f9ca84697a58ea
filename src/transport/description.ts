import type { Static } from 'typebox';
import type { Latch, TransportStatsSchema } from './schema.ts';

export type TransportStats = Static<typeof TransportStatsSchema>;

export interface LocalPorts {
  port: number;
  /** Equal to `port` when RTCP is multiplexed. */
  rtcpPort: number;
}

/** Describes a transport as a plain value, which can be stored and posted between threads. */
export interface TransportDescription {
  /** The id is unique in its leg, and stays the same across renegotiation. */
  id: string;
  port: 'own' | 'shared';
  /** The announced address of the network to use. Without it, the default network is used. */
  address?: string;
  /**
   * If false, the transport takes an even and an odd port. On the shared port, RTCP is always told from RTP
   * by its packet type.
   */
  rtcpMux: boolean;
  /** The ports to bind again when a leg is restored. Without them, any free ports are taken. */
  local?: LocalPorts;
  /**
   * The peer's signalled address, as an IP literal. It is absent with ICE, and until the peer has signalled
   * one.
   */
  remote?: { address: string; port: number; rtcpAddress: string; rtcpPort: number };
  latch: Static<typeof Latch>;
  /** With `latch: 'nat'`, the only address or CIDR block that may latch. */
  latchFrom?: string;
  /** With `latch: 'nat'`, whether the leg follows valid RTP to any new source, as it does with SRTP. */
  roams?: boolean;
  /**
   * How many source ports may be latched at once. It is one for each m-line, because ffmpeg opens a socket
   * for each.
   */
  sources: number;
  /** Whether its datagrams are passed on unread, as T.38's are. */
  opaque?: boolean;
  ice?: IceDescription;
  dtls?: DtlsDescription;
  /**
   * The RTP transports that run over this one. There is exactly one, unless the session-ID shim tells several
   * apart.
   */
  channels: RtpTransportDescription[];
}

export interface IceCredentials {
  ufrag: string;
  password: string;
}

export interface IceDescription {
  local: IceCredentials;
  /** The peer's credentials. They are absent until Weir's offer is answered. */
  remote?: IceCredentials;
}

export interface DtlsDescription {
  /** Weir's certificate and key, in PEM. */
  identity: { certificate: string; privateKey: string };
  /** Weir's DTLS role. It is absent, as the fingerprints are, until Weir's offer is answered. */
  role?: 'client' | 'server';
  /**
   * The peer's fingerprints. `hash` is in lower case ("sha-256"), and `value` is in upper-case hex with
   * colons.
   */
  fingerprints: { hash: string; value: string }[];
}

export interface RtpTransportDescription {
  id: string;
  /**
   * The session IDs of draft-westerlund-avtcore-transport-multiplexing. They are equal when RTCP is
   * multiplexed.
   */
  shim?: { rtp: number; rtcp: number };
  sdes?: SdesDescription;
}

export type SrtpSuite =
  | 'AEAD_AES_128_GCM'
  | 'AEAD_AES_256_GCM'
  | 'AES_256_CM_HMAC_SHA1_80'
  | 'AES_256_CM_HMAC_SHA1_32'
  | 'AES_CM_128_HMAC_SHA1_80'
  | 'AES_CM_128_HMAC_SHA1_32';

/** SRTP keys that were exchanged in SDP (RFC 4568). Each is a master key followed by its salt, in base64. */
export interface SdesDescription {
  suite: SrtpSuite;
  /** The key that protects what Weir sends. */
  localKey: string;
  /** The key that protects what the peer sends. It is absent until Weir's offer is answered. */
  remoteKey?: string;
  /** All the peer's keys, `remoteKey` first, if its packets name their key with an MKI. */
  remoteMkiKeys?: KeyWithMki[];
}

export interface KeyWithMki {
  key: string;
  /** The bytes that stand for the key in each packet, in hex. */
  mki: string;
}
