// What a leg and an RTP session share with their parts. A part sees only these, and never its siblings or its
// owner's collections, so that imports in this folder go one way: leg, session, stream, and then this file.
import type { Checkpoint } from '../base/checkpoint.ts';
import type { DropReason, Drops } from '../base/drops.ts';
import type { Meter } from '../base/meter.ts';
import type { Random } from '../base/random.ts';
import type { Timeline } from '../base/timeline.ts';
import type { RtpTransport } from '../transport/transport.ts';
import type { Outbox } from '../transport/udp/outbox.ts';
import type { Ssrc } from '../wire/numbers.ts';
import type { RtcpPacket } from '../wire/rtcp/packets.ts';
import type { CongestionControl } from './congestion/control.ts';
import type { SendLog } from './congestion/send-log.ts';
import type { Continuity } from './continuity/continuity.ts';
import type { LegDescription, SessionDescription } from './description.ts';
import type { EcnSender } from './ecn/sender.ts';
import type { LegLimits } from './limits.ts';
import type { LocalSsrcs } from './local-ssrcs.ts';
import type { RtcpScheduler } from './rtcp/scheduler.ts';
import type { LegSettings } from './settings.ts';

/** Why a member left its session, or why a stream ended. */
export type LeaveReason = 'bye' | 'timeout' | 'replaced' | 'renegotiated' | 'left' | 'moved';

/** A leg without its sessions. It is the `Leg` object itself, and so can be a key for it. */
export interface LegState {
  readonly id: string;
  readonly description: LegDescription;
  readonly settings: LegSettings;
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly outbox: Outbox;
  readonly drops: Drops;
  readonly limits: LegLimits;
  readonly checkpoint: Checkpoint;
  readonly congestion: CongestionControl;
  /** How many SSRCs the endpoint may have, over all its sessions. */
  readonly maxMembers: number;
  /** Whether the endpoints' own RTCP, ECN marks and sending times are passed on, as a translator does. */
  readonly forwardsRtcp: boolean;
  /** Whether the endpoint has ever sent RTCP. */
  sendsRtcp: boolean;
  /** Whether its video is held back because the worker is overloaded. */
  readonly videoShed: boolean;
  /** Notes a sign of life. The RTP of a running stream counts without being noted. */
  hear(time: number): void;
  /** Counts a drop. Returns false, which is how a listener refuses a packet. */
  drop(reason: DropReason): false;
}

/** An RTP session without its streams. It is the `RtpSession` object itself, and so can be a key for it. */
export interface SessionState {
  readonly leg: LegState;
  readonly description: SessionDescription;
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly drops: Drops;
  readonly rtpTransport: RtpTransport;
  readonly scheduler: RtcpScheduler;
  readonly ecn: EcnSender;
  readonly sendLog: SendLog | undefined;
  readonly continuity: Continuity;
  /** The same as the leg's. */
  readonly forwardsRtcp: boolean;
  /** Weir's own SSRC, under which it reports and gives feedback. */
  readonly ssrc: Ssrc;
  /** In ms. */
  readonly roundTrip: number | undefined;
  readonly carriesEcn: boolean;
  /** Whether the endpoint may send no media here. */
  readonly onlyWatches: boolean;
  wasSentMedia: boolean;
  readonly localSsrcs: LocalSsrcs;
  /** Whether the endpoint uses `ssrc`. */
  hasMember(ssrc: Ssrc): boolean;
  noteRoundTrip(ms: number): void;
  sendRtcp(packets: readonly RtcpPacket[]): void;
  sendFeedback(packets: RtcpPacket[]): void;
}
