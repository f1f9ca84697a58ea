import type { Checkpoint } from '../base/checkpoint.ts';
import type { Drops } from '../base/drops.ts';
import type { Timeline } from '../base/timeline.ts';
import type { Datagram } from '../wire/datagram.ts';
import type { Sequence, Ssrc } from '../wire/numbers.ts';
import type { Tap } from './capture/capture.ts';
import type { LocalPorts, TransportDescription, TransportStats } from './description.ts';
import type { Outbox } from './udp/outbox.ts';

/** One RTP session's way over a link, with its session-ID shim and SRTP applied. */
export interface RtpTransport {
  /** Whether there is an address to send to, and keys if it needs them. Sending before then does nothing. */
  readonly ready: boolean;
  readonly secure: boolean;
  /** Bytes that the IP and UDP headers, the shim and SRTCP add to an RTCP packet. */
  readonly overhead: number;
  /** Set by the channel's user. What it is handed has been authenticated and decrypted. */
  listener: RtpTransportListener | undefined;
  /**
   * Sends the RTP packet that was written at the {@link Outbox}'s cursor, of which the last `bodyLength` bytes
   * are still at `body`. `tos` is the
   * DSCP and ECN byte. A secure channel counts and refuses, with false, an index it has used,
   * unless `identical` vouches that these are the bytes it was used for.
   */
  sendRtp(length: number, tos: number, identical: boolean, body?: number, bodyLength?: number): boolean;
  sendRtcp(bytes: Uint8Array, tos: number): void;
  /** On a secure channel, the highest sequence number ever sent for `ssrc` under the present key. */
  lastSequence(ssrc: Ssrc): Sequence | undefined;
}

export interface RtpTransportListener {
  /** Returns whether the packet was one that the leg expects; only such a packet can latch its source. */
  onRtp(datagram: Datagram): boolean;
  onRtcp(datagram: Datagram): boolean;
  /** The channel has become ready, or its destination has changed. */
  onReady(): void;
}

/** Application data over a link's DTLS (RFC 8261). */
export interface Tunnel {
  /** Whether a handshake has finished. Sending before then does nothing. */
  readonly open: boolean;
  /** The link was restored with its SRTP keys alone, so it stays shut until the peer has a new certificate. */
  readonly lost: boolean;
  receiver: TunnelReceiver | undefined;
  send(record: Buffer): void;
}

export interface TunnelReceiver {
  /** A handshake has finished. Whatever ran over an earlier one is gone. */
  onOpen(): void;
  /** The record is the receiver's to keep. */
  onRecord(record: Buffer): void;
}

/** One UDP flow to an endpoint: a port or a pair of them, or a place on the shared port. */
export interface Transport {
  readonly local: LocalPorts;
  readonly tunnel: Tunnel;
  /** The channel for an id in the description. It stays the same object across updates. */
  rtpTransport(id: string): RtpTransport;
  stats(): TransportStats;
}

export interface TransportOwner {
  readonly timeline: Timeline;
  /** Without one, nothing outlives the worker. */
  readonly checkpoint?: Checkpoint;
  readonly drops: Drops;
  /** The link is beyond use: ICE consent expired, or the handshake failed, was abandoned or was closed. */
  onFailure(cause: string): void;
}

/** All the links of one leg. */
export interface TransportSet {
  readonly tap: Tap;
  /**
   * Opens, updates and closes links to match, by id. All or nothing: when it throws a `Refusal`
   * (no free port, an address that another leg holds on the shared port), nothing has changed.
   */
  apply(descriptions: readonly TransportDescription[]): void;
  get(id: string): Transport;
  /** Packets already queued are still sent. */
  close(): void;
}

/** What a worker's transport offers to the legs above it. */
export interface TransportHost {
  readonly outbox: Outbox;
  createTransportSet(owner: TransportOwner): TransportSet;
}
