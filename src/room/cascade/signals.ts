import type { Totals } from '../../leg/continuity/cumulative-counts.ts';
import type { LegDescription } from '../../leg/description.ts';
import type { LeaveReason } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { HistoryCopy, KeyFrameCopy } from '../forwarding/key-frames/history-copy.ts';
import type { SourceFacts } from '../forwarding/source-stream.ts';
import type { Identity } from '../translator/ssrc-names.ts';
import type { FlowId } from './flow-ids.ts';

/** Facts about a stream that the other relay needs even while it gets none of the stream's packets. */
export interface FlowStatus extends SourceFacts {
  /** Whether the sender has paused by itself, or the stream is muted or shed on the way. */
  pausedBySender: boolean;
}

/** Announces a stream that the other relay may ask for. */
export interface Offer extends FlowStatus {
  type: 'offer';
  flow: FlowId;
  leg: string;
  mid: string;
  rid: string | undefined;
  ssrc: Ssrc;
  payloadType: number;
  /**
   * Whether packets follow without being asked for. A new stream's do, so that its first key frame arrives.
   */
  flowing: boolean;
  /** RTCP with the sender's SDES and clock, in base64. */
  report: string;
  /** The stream's reception statistics so far. */
  totals?: Totals;
}

export interface Status extends FlowStatus {
  type: 'status';
  flow: FlowId;
  /** Sent just before the first packet of a run: the reception statistics up to that packet. */
  start?: { run: number; totals: Totals };
}

/** Some packets of a stream's key-frame history, for one run of its flow. These have a channel of their own. */
export interface HistoryPart {
  flow: FlowId;
  run: number;
  packets: string[];
  /** Set in the first part. */
  key?: KeyFrameCopy & { totals: Totals };
  /** Set in the last part. */
  end?: Omit<HistoryCopy, 'packets'> & { totals: Totals };
}

/** The stream has ended. */
export interface Retraction {
  type: 'retract';
  flow: FlowId;
  reason: LeaveReason;
  /** The reason in its BYE, in base64. */
  text?: string;
  /** Whether its m-line remains, as during a hold. */
  mayReturn?: boolean;
}

/** Of two announcements, the one with the higher term holds, or else the one with the greater leg id. */
export interface ActiveSpeaker {
  type: 'speaker';
  leg: string;
  term: number;
}

/** Names an RTP session on any relay. */
export interface SessionId {
  leg: string;
  session: string;
}

/** A translator's news of one session's members, where no flow can carry it. RTCP and `text` are in base64. */
export type RtcpSignal = SessionId &
  (
    | /** Whom `ssrc` stands for in the RTCP that is sent to the session; nobody, without `identity`. */
    { type: 'name'; ssrc: Ssrc; identity?: Identity }
    | { type: 'to-endpoint'; rtcp: string }
    /** If `repair` is set, the author is that RTX stream, which concerns only a relay that it has reached. */
    | { type: 'from-endpoint'; rtcp: string; repair?: Ssrc }
    | { type: 'departure'; ssrc: Ssrc; reason: LeaveReason; text?: string }
  );

/**
 * The control messages of a trunk. Relays of different versions exchange them during an upgrade, so a type
 * or field is never renamed, and an unknown one is ignored.
 */
export type Signal =
  | { type: 'leg'; description: LegDescription }
  | { type: 'left'; leg: string }
  | Offer
  | Status
  /** Asks for an offered stream's packets to start or stop. An earlier version takes no history. */
  | { type: 'wish'; flow: FlowId; wanted: boolean; takesHistory?: boolean }
  | Retraction
  | RtcpSignal
  | ActiveSpeaker;
