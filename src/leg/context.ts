import type { Meter } from '../base/meter.ts';
import type { Random } from '../base/random.ts';
import type { Timeline } from '../base/timeline.ts';
import type { TransportHost } from '../transport/transport.ts';
import type { RtcpPacket } from '../wire/rtcp/packets.ts';
import type { RtpPacket } from '../wire/rtp.ts';
import type { CongestionStats } from './congestion/schema.ts';
import type { ChannelListener } from './data/channels.ts';
import type { MediaKind } from './description.ts';
import type { Leg } from './leg.ts';
import type { Member } from './members.ts';
import type { ReceiveStream } from './receive/receive-stream.ts';
import type { RtpSession } from './rtp-session.ts';

/** What a leg is given by the room that holds it. */
export interface LegContext {
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly transport: TransportHost;
  readonly settings: LegSettings;
  readonly listener: LegListener;
  readonly channelListener: ChannelListener;
  /** Asks for a snapshot of the leg's checkpoint to be taken soon, and stored. Absent, nothing is kept. */
  readonly checkpointDue?: (leg: Leg) => void;
  /** The leg cannot go on, and should be closed. */
  ended(leg: Leg, reason: 'idle' | 'failed', detail: string): void;
  /** Audio that Weir encodes for the leg must follow `leg.congestion.audioLimit`. */
  audioLimitChanged(leg: Leg): void;
  congestionChanged(leg: Leg, stats: CongestionStats): void;
}

export interface LegSettings {
  readonly dscp: Readonly<Record<MediaKind, number>>;
  /** In seconds; 0 for never. */
  readonly idleTimeout: number;
  readonly maxSsrcsPerLeg: number;
  /** RTP packets a second from one leg. */
  readonly maxPacketRate: number;
}

export type LeaveReason = 'bye' | 'timeout' | 'replaced' | 'renegotiated' | 'left';

/** What a leg tells its room's mode. */
export interface LegListener {
  /** Whether outgoing ECN marks, like sending times, are the senders' own, and not Weir's. */
  readonly forwardsRtcp: boolean;
  /** Whether the first packet of an unknown stream is one that Weir itself sent. */
  isLoopedRtp(session: RtpSession, packet: RtpPacket): boolean;
  /** The same, for an unknown SSRC that reports under `cname`. */
  isLoopedRtcp(session: RtpSession, ssrc: number, cname: string): boolean;
  /** The session can now send, or sends somewhere new. */
  sessionReady(session: RtpSession): void;
  /** The session is about to close, and can still send. Its members have left. */
  sessionClosing(session: RtpSession): void;
  memberJoined(member: Member): void;
  /** `text` is the reason that a BYE gave. */
  memberLeft(member: Member, reason: LeaveReason, text?: Buffer): void;
  /** Sets the stream's `sink`. */
  streamStarted(stream: ReceiveStream): void;
  streamEnded(stream: ReceiveStream, reason: LeaveReason): void;
  /** One datagram's packets, after the session has taken its own note of them. */
  rtcpReceived(session: RtpSession, packets: readonly RtcpPacket[], arrival: number): void;
  ecnChanged(session: RtpSession): void;
}
