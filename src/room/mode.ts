import type { DtmfStyle } from '../audio/dtmf.ts';
import type { Meter } from '../base/meter.ts';
import type { Timeline } from '../base/timeline.ts';
import type { Format } from '../leg/description.ts';
import type { Leg } from '../leg/leg.ts';
import type { Member, ReceiveStream } from '../leg/receive/receive-stream.ts';
import type { RtpSession, SessionListener } from '../leg/rtp-session.ts';
import type { LeaveReason, LegState, SessionState } from '../leg/state.ts';
import type { Ssrc } from '../wire/numbers.ts';
import type { RtcpPacket } from '../wire/rtcp/packets.ts';
import type { RtpPacket } from '../wire/rtp.ts';
import type { MediaSettings, RoomDescription } from './description.ts';
import type { LegEvent } from './events.ts';
import type { PauseGate } from './pause/gate.ts';
import type { StreamPause } from './pause/stream-pause.ts';
import type { RouteStats, StreamStats, UnroutedStats } from './stats.ts';
import type { SsrcNames } from './translator/ssrc-names.ts';

/** The part of a stream's statistics that depends on the room's mode. */
export type StreamUse = Pick<StreamStats, 'state' | 'receivers' | 'playout'>;

/** The parts of the room's cascade that a mode uses. */
export interface CascadeHooks {
  /** Whether the leg is a remote leg, which represents a leg of another relay. */
  isRemote(leg: LegState): boolean;
  speakerElected(leg: LegState): void;
  /** Has the other relays open a remote leg for a leg, even if it sends no stream. */
  announce(leg: LegState): void;
  /** These two tell the other relays of the senders that have no stream to tell by, as on hold. */
  shareSenderRtcp(session: RtpSession, packets: readonly RtcpPacket[]): void;
  memberLeft(member: Member, reason: LeaveReason, text?: Buffer): void;
}

/** The parts of a room that its mode uses. */
export interface ModeContext {
  readonly timeline: Timeline;
  readonly meter: Meter;
  readonly description: RoomDescription;
  readonly settings: MediaSettings;
  readonly legs: ReadonlyMap<string, Leg>;
  readonly cascade: CascadeHooks;
  /** Called when a stream's pause consensus begins or changes, and with undefined when it ends. */
  pauseChanged(stream: ReceiveStream, pause: StreamPause | undefined): void;
  emit(leg: LegState, event: LegEvent): void;
}

/** A receiver of a mixer's audio that is not a leg. */
export interface MixListener {
  /** Whether its mix includes what `source` sends. */
  hears(source: LegState): boolean;
  onPacket(packet: RtpPacket, format: Format): void;
}

/** A room's topology (RFC 7667). It decides what becomes of the RTP and RTCP that the legs receive. */
export interface Mode extends SessionListener {
  /** Called when a leg has joined, renegotiated or had its options changed. */
  legChanged(leg: Leg): void;
  /** Called after a leg's sessions have closed for good. */
  legClosed?(leg: Leg): void;
  /** Returns the pause gate of the route that the leg knows by `ssrc`. */
  gateOf(leg: Leg, ssrc: Ssrc): PauseGate | undefined;
  streamUse(stream: ReceiveStream): StreamUse;
  routeStats(leg: Leg): RouteStats[];
  unroutedStats(leg: Leg): UnroutedStats[];
  /** Sends DTMF digits of `duration` ms each. The SFU lacks this method. */
  sendDtmf?(leg: Leg, digits: string, duration: number, style?: DtmfStyle): void;
  /**
   * Returns the streams of the same source that a receiver without limits wants: the best that is live, and
   * any better. A translator declines simulcast, and lacks this method.
   */
  bestStreamsOf?(stream: ReceiveStream): ReceiveStream[] | undefined;
  /**
   * Gives `listener` the room's mixed audio, until the returned function is called. Only a mixer has this.
   */
  tapMix?(listener: MixListener): () => void;
  /** Returns the SSRCs by which a session knows the other legs' members. Only a translator has this. */
  namesIn?(session: SessionState): SsrcNames | undefined;
  /** Called after every leg has closed. */
  close(): void;
}
