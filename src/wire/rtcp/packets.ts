import type { Ecn } from '../datagram.ts';
import type { NtpTime } from '../ntp.ts';
import type { Sequence, Ssrc } from '../numbers.ts';

/**
 * A parsed RTCP packet. In every type, `ssrc` is the packet's sender and `media` is the stream that it is
 * about.
 */
export type RtcpPacket = Report | SourceDescription | Bye | App | ExtendedReport | Feedback | OpaquePacket;

export type Report = SenderReport | ReceiverReport;

/** A sender report (RFC 3550 §6.4.1). */
export interface SenderReport extends SenderInfo {
  type: 'sr';
  ssrc: Ssrc;
  blocks: ReportBlock[];
}

export interface SenderInfo {
  ntp: NtpTime;
  timestamp: number;
  packets: number;
  octets: number;
}

/** A receiver report (RFC 3550 §6.4.2). */
export interface ReceiverReport {
  type: 'rr';
  ssrc: Ssrc;
  blocks: ReportBlock[];
}

export interface ReportBlock {
  media: Ssrc;
  /** The share of packets lost since the last report, in units of 1/256. */
  fractionLost: number;
  /**
   * The cumulative number of packets lost. Duplicates can make it negative. It is clamped to 24 bits when
   * written.
   */
  lost: number;
  highestSequence: number;
  jitter: number;
  lastSr: number;
  /** The time since the sender report `lastSr` arrived, in units of 1/65536 s. */
  delaySinceLastSr: number;
}

export const SDES_CNAME = 1;

/** An SDES packet (RFC 3550 §6.5). Item values are kept as bytes, so that they are forwarded unchanged. */
export interface SourceDescription {
  type: 'sdes';
  chunks: SdesChunk[];
}

export interface SdesChunk {
  ssrc: Ssrc;
  items: { id: number; value: Buffer }[];
}

/** A BYE packet, by which sources leave the session (RFC 3550 §6.6). */
export interface Bye {
  type: 'bye';
  ssrcs: Ssrc[];
  reason?: Buffer;
}

/** An application-defined packet (RFC 3550 §6.7). */
export interface App {
  type: 'app';
  ssrc: Ssrc;
  subtype: number;
  /** Four Latin-1 characters. */
  name: string;
  data: Buffer;
}

/** A packet type that Weir does not know. `body` follows the four-byte header. */
export interface OpaquePacket {
  type: 'opaque';
  packetType: number;
  count: number;
  body: Buffer;
}

export type Feedback =
  | Nack
  | PictureLoss
  | FullIntraRequest
  | BitrateLimit
  | ReceiverEstimate
  | SenderReportRequest
  | EcnFeedback
  | PauseResume
  | TransportFeedback
  | CongestionFeedback
  | OpaqueFeedback;

/** A generic NACK, which asks for lost packets to be sent again (RFC 4585 §6.2.1). */
export interface Nack {
  type: 'nack';
  ssrc: Ssrc;
  media: Ssrc;
  sequences: Sequence[];
}

/** A picture loss indication, or PLI (RFC 4585 §6.3.1). */
export interface PictureLoss {
  type: 'pli';
  ssrc: Ssrc;
  media: Ssrc;
}

/** A full intra request, or FIR, which asks for a key frame (RFC 5104 §4.3.1). */
export interface FullIntraRequest {
  type: 'fir';
  ssrc: Ssrc;
  entries: { media: Ssrc; serial: number }[];
}

/**
 * A request for a maximum bit rate (TMMBR), or the notification that answers it (TMMBN), by RFC 5104 §4.2.
 * An entry's `ssrc` is the limited stream in a TMMBR, and the receiver that set the limit in a TMMBN.
 */
export interface BitrateLimit {
  type: 'tmmbr' | 'tmmbn';
  ssrc: Ssrc;
  entries: { ssrc: Ssrc; bitrate: number; overhead: number }[];
}

/** A receiver's estimate of the maximum bit rate, or REMB (draft-alvestrand-rmcat-remb). */
export interface ReceiverEstimate {
  type: 'remb';
  ssrc: Ssrc;
  bitrate: number;
  streams: Ssrc[];
}

/** A request for an early sender report, used to synchronise streams quickly (RFC 6051 §3.2). */
export interface SenderReportRequest {
  type: 'sr-request';
  ssrc: Ssrc;
  media: Ssrc;
}

/**
 * Cumulative counts of a stream's packets by ECN mark (RFC 6679 §5.1). The two ECT counters wrap at 32 bits
 * and the others at 16.
 */
export interface EcnCounters {
  ect0: number;
  ect1: number;
  ce: number;
  notEct: number;
  lost: number;
  duplicates: number;
}

export interface EcnFeedback {
  type: 'ecn';
  ssrc: Ssrc;
  media: Ssrc;
  highestSequence: number;
  counters: EcnCounters;
}

/**
 * A PAUSE and RESUME message (RTPFB, FMT 9). Its entries are left as bytes, because RFC 7728 and its draft
 * lay them out differently and only the leg knows which is in use. `pause-entries.ts` parses both.
 */
export interface PauseResume {
  type: 'pause-resume';
  ssrc: Ssrc;
  fci: Buffer;
}

/** Transport-wide congestion feedback (draft-holmer-rmcat-transport-wide-cc-extensions-01 §3.1). */
export interface TransportFeedback {
  type: 'transport-cc';
  ssrc: Ssrc;
  media: Ssrc;
  baseSequence: Sequence;
  /** The number of this feedback packet, modulo 256. */
  serial: number;
  /** The time from which `arrivals` count, as a 24-bit number in units of 64 ms. */
  referenceTime: number;
  /**
   * One entry for each packet from `baseSequence` on: its arrival in ms after the reference time, in steps
   * of 0.25, or null if it was lost.
   */
  arrivals: (number | null)[];
}

/** Congestion control feedback, or CCFB (RFC 8888 §3.1). */
export interface CongestionFeedback {
  type: 'ccfb';
  ssrc: Ssrc;
  /** When the report was made, as the middle 32 bits of an NTP time. */
  reportTime: number;
  /**
   * One block for each stream. `packets` has an entry for each packet from `beginSequence` on: its ECN mark
   * and how long before `reportTime` it arrived, in units of 1/1024 s, or null if it was lost.
   */
  blocks: { media: Ssrc; beginSequence: Sequence; packets: ({ ecn: Ecn; age: number } | null)[] }[];
}

/** Any other RTPFB (205) or PSFB (206) message. */
export interface OpaqueFeedback {
  type: 'opaque-feedback';
  ssrc: Ssrc;
  media: Ssrc;
  packetType: number;
  format: number;
  fci: Buffer;
}

/** An extended report, or XR (RFC 3611). */
export interface ExtendedReport {
  type: 'xr';
  ssrc: Ssrc;
  blocks: XrBlock[];
}

export type XrBlock =
  | RunLengthBlock
  | ReferenceTimeBlock
  | ReferenceDelayBlock
  | EcnSummaryBlock
  | MeasurementBlock
  | DiscardCountBlock
  | OpaqueBlock;

/** An XR block that lists which packets were lost or duplicated (RFC 3611 §4.1 and §4.2, RFC 5725 §3). */
export interface RunLengthBlock {
  type: 'loss-rle' | 'duplicate-rle' | 'post-repair-loss-rle';
  media: Ssrc;
  /** Only sequence numbers that are multiples of 2^thinning are reported. */
  thinning: number;
  beginSequence: Sequence;
  /** The sequence number after the last one that is reported. */
  endSequence: Sequence;
  /** One entry for each reported packet: true if it was received or, in a duplicate block, not duplicated. */
  bits: boolean[];
}

/**
 * An XR block with a receiver's clock, so that it can measure the round trip without sending (RFC 3611
 * §4.4).
 */
export interface ReferenceTimeBlock {
  type: 'rrtr';
  ntp: NtpTime;
}

/** An XR block that answers receiver reference time blocks (RFC 3611 §4.5). */
export interface ReferenceDelayBlock {
  type: 'dlrr';
  entries: { receiver: Ssrc; lastRr: number; delaySinceLastRr: number }[];
}

/** An XR block with the ECN counters of several streams (RFC 6679 §5.2). */
export interface EcnSummaryBlock {
  type: 'ecn-summary';
  entries: { media: Ssrc; counters: EcnCounters }[];
}

/** An XR block that states which packets and which period other blocks report on (RFC 6776 §4). */
export interface MeasurementBlock {
  type: 'measurement';
  media: Ssrc;
  firstSequence: Sequence;
  intervalFirstSequence: number;
  lastSequence: number;
  /** The length of the reporting interval, in units of 1/65536 s. */
  intervalDuration: number;
  cumulativeDuration: NtpTime;
}

/** An XR block that counts packets that arrived but were not played (RFC 7002 §3). */
export interface DiscardCountBlock {
  type: 'discard-count';
  media: Ssrc;
  span: 'interval' | 'cumulative';
  cause: 'duplicate' | 'early' | 'late';
  /** The value 0xfffffffe means that the count is too large, and 0xffffffff that it is unavailable. */
  count: number;
}

export interface OpaqueBlock {
  type: 'opaque';
  blockType: number;
  typeSpecific: number;
  body: Buffer;
}
