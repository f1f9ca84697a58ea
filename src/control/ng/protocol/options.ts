import type { TransportDescription } from '../../../transport/description.ts';

export const PROFILES = [
  'RTP/AVP',
  'RTP/AVPF',
  'RTP/SAVP',
  'RTP/SAVPF',
  'UDP/TLS/RTP/SAVP',
  'UDP/TLS/RTP/SAVPF',
] as const;

export const CODEC_OPERATIONS = [
  'strip',
  'mask',
  'ignore',
  'except',
  'offer',
  'accept',
  'transcode',
] as const;

/** The codecs named for each operation, as `all`, a payload type, or `name[/clock rate[/channels]]`. */
export type CodecOperations = Partial<Record<(typeof CODEC_OPERATIONS)[number], string[]>>;

/**
 * What the keys and flags of an `offer` or `answer` ask for. The *sender* is the party whose SDP is in the
 * request, and the *recipient* is the one that the reply's SDP goes to. An offer's options are stored with
 * the call as JSON, so the field names are fixed.
 */
export interface SdpOptions {
  label?: string;

  /** The address that the SIP message came from. It replaces the SDP's if `useSipSource` is set. */
  receivedFrom?: string;
  useSipSource?: boolean;
  /** Replaces the address in the sender's SDP. */
  mediaAddress?: string;
  /** Which sources the sender's leg accepts. */
  latch?: TransportDescription['latch'];
  /** Whether the sender's leg follows its media to any new address. */
  mediaHandover?: boolean;
  /** The names of the sender's interface and of the recipient's. */
  interfaces?: string[];
  /** The IP version of the address that the recipient is given. */
  family?: 4 | 6;

  profile?: (typeof PROFILES)[number];
  /** Whether the recipient is offered ICE. */
  ice?: boolean;
  /** Whether the sender's ICE is declined. */
  rejectIce?: boolean;
  dtlsOff?: boolean;
  sdesOff?: boolean;
  /** Whether the recipient is offered keys under a plain profile, which it may ignore (RFC 8643). */
  optionalSrtp?: boolean;
  /** The SDES suites that alone may be used, and those that may not. */
  onlySuites?: string[];
  barredSuites?: string[];
  /** Whether the recipient is offered only the suites that the sender offered. */
  noNewSuites?: boolean;
  /** Whether the recipient is offered `a=rtcp-mux`. */
  offerRtcpMux?: boolean;
  /** Whether the sender's `a=rtcp-mux` is declined. */
  rejectRtcpMux?: boolean;
  generateMid?: boolean;

  codecs?: CodecOperations;
  singleCodec?: boolean;
  /** The packet durations to use with the recipient and with the sender, in ms. */
  ptime?: number;
  ptimeReverse?: number;

  replace?: (
    | 'origin'
    | 'username'
    | 'session-id'
    | 'session-name'
    | 'version'
    | 'increment'
    | 'zero-address'
  )[];
  loopProtect?: boolean;
}

/** A request, with each key and flag read from whichever spelling it came in. */
export interface Request {
  /** In lower case, with spaces between its words. */
  command?: string;
  callId?: string;
  fromTag?: string;
  toTag?: string;
  viaBranch?: string;
  sdp?: string;
  options: SdpOptions;
  /** Weir's own key: the `mixer` room that the call joins, in place of having a second party. */
  room?: string;
  /** Whether the proxy tries another relay on the result `load limit`. */
  supportsLoadLimit?: boolean;
  /** Whether the proxy is handling a SIP request, and not a response. Older proxies do not say. */
  isSipRequest?: boolean;
  record?: boolean;

  /** In seconds. */
  deleteDelay?: number;
  /** Whether `delete` fails, and does not just warn, if it finds nothing. */
  fatal?: boolean;
  /** Whether `delete` leaves the statistics out of its reply. */
  fast?: boolean;
  /** Whether the `to-tag` flag was given, which makes `delete` heed a To tag that is always sent. */
  heedToTag?: boolean;
  /** Whether a command applies to every party. */
  all?: boolean;
  /** Selects a party by the address in its SDP. */
  address?: string;
  limit?: number;
  digit?: string;
  /** Of a DTMF digit and of the pause after it, in ms. */
  duration?: number;
  pause?: number;
  /** Of a DTMF digit, in dB below 0 dBm0. */
  volume?: number;

  /** What Weir could not honour. They are returned in the reply's `warning`. */
  warnings: Set<string>;
}
