import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { LegDescription, RtcpDescription } from '../description.ts';

/**
 * The most bytes of RTCP in one datagram. With the IPv6, UDP and SRTCP overhead, it stays within 1280 bytes.
 */
export const RTCP_MTU = 1200;

/** A session's means of sending RTCP. Do not cache its fields, because renegotiation changes them. */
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

/** The `RtcpOutput` of a session, which reads each field afresh from the session or its leg. */
export class SessionOutput implements RtcpOutput {
  constructor(
    private readonly session: {
      readonly rtcp: RtcpDescription;
      readonly rtpTransport: { readonly overhead: number };
      sendRtcp(packets: RtcpPacket[]): void;
    },
    private readonly leg: { readonly description: LegDescription },
  ) {}

  get description(): RtcpDescription {
    return this.session.rtcp;
  }

  get cname(): string {
    return this.leg.description.cname;
  }

  get overhead(): number {
    return this.session.rtpTransport.overhead;
  }

  get maxReports(): number {
    return this.leg.description.options.maxReportsPerCompound ?? Number.POSITIVE_INFINITY;
  }

  send(packets: RtcpPacket[]): void {
    this.session.sendRtcp(packets);
  }
}
