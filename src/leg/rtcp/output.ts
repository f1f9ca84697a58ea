import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { RtcpDescription } from '../description.ts';

/** The most RTCP in one datagram. With IPv6, UDP and SRTCP around it, it stays within 1280 bytes. */
export const RTCP_MTU = 1200;

/** How one session sends RTCP. Read afresh at each use, as renegotiation changes it. */
export interface RtcpOutput {
  readonly description: RtcpDescription;
  readonly cname: string;
  /** The bytes that lower layers add to a datagram, which count as RTCP bandwidth (RFC 3550 §6.2). */
  readonly overhead: number;
  /** How many SSRCs may report in one datagram; `Infinity` by default. */
  readonly maxReports: number;
  /** Sends one datagram. */
  send(packets: RtcpPacket[]): void;
}
