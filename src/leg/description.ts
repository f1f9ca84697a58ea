import type { CheckpointState } from '../base/checkpoint.ts';
import type { TransportDescription } from '../transport/description.ts';
import type { Ssrc } from '../wire/numbers.ts';
import type { LegOptions } from './options.ts';

export type MediaKind = 'audio' | 'video';

/**
 * Everything that was negotiated for a leg, as a plain value that can be stored, restored and sent between
 * threads. Directions are Weir's: it *receives* what the endpoint sends. Field names are part of the stored
 * format, in which a transport is a `link` and an RTP transport is a `channel`.
 */
export interface LegDescription {
  id: string;
  kind: 'plain' | 'sdes' | 'dtls' | 'webrtc';
  /** The CNAME of Weir's own SSRCs on this leg. */
  cname: string;
  options: LegOptions;
  /** The last checkpoint, when the leg is opened again after a restart. */
  restored?: CheckpointState;
  links: TransportDescription[];
  sessions: SessionDescription[];
  /** The accepted audio and video m-lines. */
  sections: SectionDescription[];
  data?: DataDescription;
  opaque?: OpaqueDescription[];
}

/** An m-line that Weir relays without understanding it, such as T.38. It has a transport to itself. */
export interface OpaqueDescription {
  link: string;
  /** Its media type and protocol in lower case, by which two legs' lines are matched: "image udptl". */
  flow: string;
  protocol: string;
  receive: boolean;
  send: boolean;
  /** What the endpoint wrote, for the other leg's SDP. The attributes are without `a=`. */
  sdp: { media: string; formats: string; attributes: string[] };
}

/** The SCTP association of `m=application` (RFC 8841). */
export interface DataDescription {
  link: string;
  localPort: number;
  remotePort: number;
  /** The largest message that the endpoint takes, in bytes; 0 for any. */
  maxMessageSize: number;
}

/** The scope of one RTCP exchange: an unbundled m-line, a BUNDLE group, a subsession or a shim session. */
export interface SessionDescription {
  /** Unique in its leg, and stable across renegotiation. */
  id: string;
  link: string;
  channel: string;
  rtcp: RtcpDescription;
  ecn?: EcnDescription;
  /** Subsessions share an RTP transport and are told apart by SSRC. */
  subsession?: SubsessionDescription;
}

export interface RtcpDescription {
  /** Whether the profile is AVPF or SAVPF. */
  feedbackProfile: boolean;
  /** `a=rtcp-rsize`. */
  reducedSize: boolean;
  /** `b=AS` or `b=TIAS`, `b=RS` and `b=RR`, in bit/s. */
  sessionBandwidth?: number;
  senderBandwidth?: number;
  receiverBandwidth?: number;
  /** `trr-int`, in ms. */
  minimumInterval?: number;
  /** `a=rtcp-xr`. */
  extendedReports: XrToken[];
}

export type XrToken =
  'pkt-loss-rle' | 'pkt-dup-rle' | 'post-repair-loss-rle' | 'pkt-discard-count' | 'rcvr-rtt' | 'ecn-sum';

/** What was agreed for ECN (RFC 6679 §6.1). */
export interface EcnDescription {
  method: 'rtp' | 'ice' | 'leap';
  /** The endpoint reads marks, so Weir may set them. */
  send: boolean;
  /** The endpoint sets marks, and Weir reports them. */
  receive: boolean;
  /** The codepoint that the endpoint prefers to receive. */
  ect: '0' | '1' | 'random';
}

/** draft-ejzak-avtcore-rtp-subsessions. Prefixes have 24 bits and differ only in the first. */
export interface SubsessionDescription {
  /** What the peer's SSRCs begin with. */
  remotePrefix: number;
  /** What Weir's own and mapped SSRCs begin with; forwarded ones share its first 8 bits. */
  localPrefix: number;
  /**
   * How many leading bits of `remotePrefix` bind the peer: 24 for an endpoint, 16 for a secondary relay, 8
   * for the primary.
   */
  remoteBits: 8 | 16 | 24;
}

/** One m-line. */
export interface SectionDescription {
  /** Unique in its leg. Made up from the m-line's position when the SDP has none. */
  mid: string;
  session: string;
  kind: MediaKind;
  receive: boolean;
  send: boolean;
  /** In the endpoint's order of preference. */
  formats: Format[];
  /**
   * The payload types of RED (RFC 2198) and of the codec in it. RED belongs to one hop, and so is not in
   * `formats`.
   */
  red?: { payloadType: number; primary: number };
  extensions: { id: number; uri: string }[];
  /** The packet duration that the endpoint asked to receive, and its limit, in ms. */
  ptime?: number;
  maxPtime?: number;
  /** `a=ssrc`, and the `FID` and `SIM` groups of `a=ssrc-group`. */
  remoteSources: RemoteSource[];
  /** Simulcast RIDs that the endpoint sends, as it listed them. */
  rids: string[];
  /** Whether Weir sends at most one stream here at a time, as a WebRTC m-line requires. */
  single: boolean;
  /** The SSRCs that Weir announced for that stream, in rooms where it sends its own. */
  localSource?: { ssrc: Ssrc; rtxSsrc?: Ssrc };
}

export interface RemoteSource {
  ssrc: Ssrc;
  /** For a retransmission stream, the SSRC that it repairs. */
  repairs?: Ssrc;
  /** The position in a `SIM` group. */
  layer?: number;
}

export type CodecName =
  | 'opus'
  | 'pcmu'
  | 'pcma'
  | 'g722'
  | 'l16'
  | 'cn'
  | 'telephone-event'
  | 'vp8'
  | 'vp9'
  | 'h264'
  | 'h265'
  | 'av1'
  | 'rtx';

/** One payload type. */
export interface Format {
  payloadType: number;
  /** In lower case. Translators also carry codecs that Weir knows only by name. */
  codec: CodecName | (string & {});
  clockRate: number;
  channels: number;
  /** `a=fmtp`, with names in lower case. A bare value, such as "0-15", is under the empty name. */
  parameters: Record<string, string>;
  feedback: FeedbackToken[];
  /** `ccm pause` (RFC 7728 §9). `config` is Weir's side of the agreement. */
  pause?: { config: number; nowait: boolean };
}

export type FeedbackToken =
  'nack' | 'nack pli' | 'nack ecn' | 'ccm fir' | 'ccm tmmbr' | 'ack ccfb' | 'goog-remb' | 'transport-cc';
