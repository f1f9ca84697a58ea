import type { Ecn } from '../datagram.ts';
import type { NtpTime } from '../ntp.ts';
import type { Sequence, Ssrc } from '../numbers.ts';

/** RTCP as plain values. `ssrc` is always the packet's sender, `media` the stream it is about. */
export type RtcpPacket = Report | SourceDescription | Bye | App | ExtendedReport | Feedback | OpaquePacket;

export type Report = SenderReport | ReceiverReport;

/** RFC 3550 §6.4.1. */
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

/** RFC 3550 §6.4.2. */
export interface ReceiverReport {
  type: 'rr';
  ssrc: Ssrc;
  blocks: ReportBlock[];
}

export interface ReportBlock {
  media: Ssrc;
  /** In 1/256. */
  fractionLost: number;
  /** Signed; clamped to 24 bits on the wire. */
  lost: number;
  highestSequence: number;
  jitter: number;
  lastSr: number;
  /** In 1/65536 s. */
  delaySinceLastSr: number;
}

export const SDES_CNAME = 1;

/** RFC 3550 §6.5. Item values stay bytes, so that they are forwarded as they came. */
export interface SourceDescription {
  type: 'sdes';
  chunks: SdesChunk[];
}

export interface SdesChunk {
  ssrc: Ssrc;
  items: { id: number; value: Buffer }[];
}

/** RFC 3550 §6.6. */
export interface Bye {
  type: 'bye';
  ssrcs: Ssrc[];
  reason?: Buffer;
}

/** RFC 3550 §6.7. */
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

/** RFC 4585 §6.2.1. */
export interface Nack {
  type: 'nack';
  ssrc: Ssrc;
  media: Ssrc;
  sequences: Sequence[];
}

/** RFC 4585 §6.3.1. */
export interface PictureLoss {
  type: 'pli';
  ssrc: Ssrc;
  media: Ssrc;
}

/** RFC 5104 §4.3.1. */
export interface FullIntraRequest {
  type: 'fir';
  ssrc: Ssrc;
  entries: { media: Ssrc; serial: number }[];
}

/** RFC 5104 §4.2. An entry's SSRC is the stream in a TMMBR, and the limit's owner in a TMMBN. */
export interface BitrateLimit {
  type: 'tmmbr' | 'tmmbn';
  ssrc: Ssrc;
  entries: { ssrc: Ssrc; bitrate: number; overhead: number }[];
}

/** draft-alvestrand-rmcat-remb. */
export interface ReceiverEstimate {
  type: 'remb';
  ssrc: Ssrc;
  bitrate: number;
  streams: Ssrc[];
}

/** RFC 6051 §3.2. */
export interface SenderReportRequest {
  type: 'sr-request';
  ssrc: Ssrc;
  media: Ssrc;
}

/** RFC 6679 §5.1. Cumulative; the ECT counters wrap at 32 bits and the others at 16. */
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
 * RTPFB 9. RFC 7728 and its draft lay the entries out differently under the same SDP token,
 * so they are decoded by the pause dialect of the leg.
 */
export interface PauseResume {
  type: 'pause-resume';
  ssrc: Ssrc;
  fci: Buffer;
}

/** draft-holmer-rmcat-transport-wide-cc-extensions-01 §3.1. */
export interface TransportFeedback {
  type: 'transport-cc';
  ssrc: Ssrc;
  media: Ssrc;
  baseSequence: Sequence;
  /** Counts feedback packets, modulo 256. */
  serial: number;
  /** In 64 ms; 24 bits. */
  referenceTime: number;
  /** Per packet from `baseSequence` on: ms after the reference time, in steps of 0.25, or null if lost. */
  arrivals: (number | null)[];
}

/** RFC 8888 §3.1. */
export interface CongestionFeedback {
  type: 'ccfb';
  ssrc: Ssrc;
  /** The middle 32 bits of an NTP time. */
  reportTime: number;
  /** Per packet from `beginSequence` on: its mark and age in 1/1024 s, or null if lost. */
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

/** RFC 3611. */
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

/** RFC 3611 §4.1 and §4.2, RFC 5725 §3. */
export interface RunLengthBlock {
  type: 'loss-rle' | 'duplicate-rle' | 'post-repair-loss-rle';
  media: Ssrc;
  /** Only sequence numbers that are multiples of 2^thinning are reported. */
  thinning: number;
  beginSequence: Sequence;
  /** One past the last. */
  endSequence: Sequence;
  /** One per reported sequence number: true if received (or, for duplicates, not duplicated). */
  bits: boolean[];
}

/** RFC 3611 §4.4. */
export interface ReferenceTimeBlock {
  type: 'rrtr';
  ntp: NtpTime;
}

/** RFC 3611 §4.5. */
export interface ReferenceDelayBlock {
  type: 'dlrr';
  entries: { receiver: Ssrc; lastRr: number; delaySinceLastRr: number }[];
}

/** RFC 6679 §5.2. */
export interface EcnSummaryBlock {
  type: 'ecn-summary';
  entries: { media: Ssrc; counters: EcnCounters }[];
}

/** RFC 6776 §4. */
export interface MeasurementBlock {
  type: 'measurement';
  media: Ssrc;
  firstSequence: Sequence;
  intervalFirstSequence: number;
  lastSequence: number;
  /** In 1/65536 s. */
  intervalDuration: number;
  cumulativeDuration: NtpTime;
}

/** RFC 7002 §3. */
export interface DiscardCountBlock {
  type: 'discard-count';
  media: Ssrc;
  span: 'interval' | 'cumulative';
  cause: 'duplicate' | 'early' | 'late';
  /** 0xfffffffe means over range, 0xffffffff unavailable. */
  count: number;
}

export interface OpaqueBlock {
  type: 'opaque';
  blockType: number;
  typeSpecific: number;
  body: Buffer;
}
