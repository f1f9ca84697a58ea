import type { Checkpoint } from '../base/checkpoint.ts';
import type { Drops } from '../base/drops.ts';
import type { Timeline } from '../base/timeline.ts';
import type { Datagram } from '../wire/datagram.ts';
import type { Sequence, Ssrc } from '../wire/numbers.ts';
import type { Tap } from './capture/capture.ts';
import type { LocalPorts, TransportDescription, TransportStats } from './description.ts';
import type { Outbox } from './udp/outbox.ts';

/**
 * Sends and receives one RTP session's packets over a transport, and applies SRTP and any session-ID shim.
 */
export interface RtpTransport {
  /** Whether there is an address to send to, and keys if it needs them. Sending before then does nothing. */
  readonly ready: boolean;
  readonly secure: boolean;
  /** Bytes that the IP and UDP headers, the shim and SRTCP add to an RTCP packet. */
  readonly overhead: number;
  /** The listener for incoming packets, which have been authenticated and decrypted. */
  listener: RtpTransportListener | undefined;
  /**
   * Sends the RTP packet that was written at the {@link Outbox}'s cursor, of which the last `bodyLength`
   * bytes are still at `body`. `tos` is the DSCP and ECN byte. A secure channel counts and refuses, with
   * false, an index it has used, unless `identical` vouches that these are the bytes it was used for.
   */
  sendRtp(length: number, tos: number, identical: boolean, body?: number, bodyLength?: number): boolean;
  sendRtcp(bytes: Uint8Array, tos: number): void;
  /** With SRTP, returns the highest sequence number ever sent for `ssrc` under the present key. */
  lastSequence(ssrc: Ssrc): Sequence | undefined;
}

export interface RtpTransportListener {
  /** Returns whether the packet was one that the leg expects; only such a packet can latch its source. */
  onRtp(datagram: Datagram): boolean;
  onRtcp(datagram: Datagram): boolean;
  /** Called when the RTP transport becomes ready, and when its destination changes. */
  onReady(): void;
}

/** Carries application data, which is SCTP, over a transport's DTLS (RFC 8261). */
export interface Tunnel {
  /** Whether a handshake has finished. Sending before then does nothing. */
  readonly open: boolean;
  /**
   * Whether the transport was restored with its SRTP keys but no DTLS state. It then carries no data until
   * the peer connects with a new certificate.
   */
  readonly lost: boolean;
  receiver: TunnelReceiver | undefined;
  send(record: Buffer): void;
}

export interface TunnelReceiver {
  /** Called when a DTLS handshake finishes. Any association that ran over an earlier one is gone. */
  onOpen(): void;
  /** Called with each decrypted record, which the receiver may keep. */
  onRecord(record: Buffer): void;
}

/** One UDP flow to an endpoint: a port or a pair of them, or a place on the shared port. */
export interface Transport {
  readonly local: LocalPorts;
  readonly tunnel: Tunnel;
  /** Returns the RTP transport with an id from the description. It stays the same object across updates. */
  rtpTransport(id: string): RtpTransport;
  stats(): TransportStats;
}

export interface TransportOwner {
  readonly timeline: Timeline;
  /** Where the transports save their state. Without it, they cannot be restored after a restart. */
  readonly checkpoint?: Checkpoint;
  readonly drops: Drops;
  /**
   * Called when a transport can no longer be used: ICE consent expired, or DTLS failed, timed out or was
   * closed.
   */
  onFailure(cause: string): void;
}

/** All the transports of one leg. */
export interface TransportSet {
  readonly tap: Tap;
  /**
   * Opens, updates and closes transports to match the descriptions, by id. If it throws a `Refusal`, such as
   * for no free port or for an address that another leg holds on the shared port, nothing has changed.
   */
  apply(descriptions: readonly TransportDescription[]): void;
  get(id: string): Transport;
  /** Closes every transport. Packets that are already queued are still sent. */
  close(): void;
}

/** What a worker's transport layer offers to its legs. */
export interface TransportHost {
  readonly outbox: Outbox;
  /** Whether one of the worker's transports has this ICE ufrag. */
  hasUfrag(ufrag: string): boolean;
  createTransportSet(owner: TransportOwner): TransportSet;
}
