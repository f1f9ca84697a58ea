import { gauge, type Meter } from '../../base/meter.ts';
import type { Format } from '../../leg/description.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { LegState } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { LegEvent } from '../events.ts';
import { Consensus, type VotedStream } from './consensus.ts';
import type { PausePeer } from './peer.ts';

const PAUSED = gauge('weir_paused_streams', 'Streams whose sender has paused them.');

/** The parts of a room that a `StreamPause` uses. */
export interface StreamPauseContext {
  readonly meter: Meter;
  readonly cascade: {
    isRemote(leg: LegState): boolean;
  };
  pauseChanged(stream: ReceiveStream, pause: StreamPause | undefined): void;
  emit(leg: LegState, event: LegEvent): void;
}

/** Connects one stream's `Consensus` to the stream, the cascade, and the room's events and metrics. */
export class StreamPause implements VotedStream {
  readonly consensus: Consensus;
  readonly isRemote: boolean;
  private paused = false;
  private pausedRemotely = false;

  constructor(
    private readonly room: StreamPauseContext,
    peer: PausePeer,
    private readonly stream: ReceiveStream,
    private readonly onChange: () => void,
  ) {
    this.isRemote = room.cascade.isRemote(stream.leg);
    const { isPaused, pauseId } = stream.history;
    // A sender that Weir paused under an earlier stream is still paused.
    stream.held = isPaused;
    this.consensus = new Consensus(peer, this, { paused: stream.held, pauseId });
    if (stream.held) this.setPaused(true, 'consensus');
    // After a restart, the first packet may come before the receivers' legs and trunks are back.
    if (stream.history.takeRestored() && !stream.held) this.consensus.presumeWanted();
    room.pauseChanged(stream, this);
  }

  get ssrc(): Ssrc {
    return this.stream.ssrc;
  }

  get format(): Format {
    return this.stream.format;
  }

  get lastRtpAt(): number {
    return this.stream.lastRtpAt;
  }

  /** Whether the sender paused by itself. The stream's routes then tell their legs of a local pause. */
  get pausedBySender(): boolean {
    return this.pausedRemotely || this.consensus.state === 'sender-paused';
  }

  /** Sets whether a remote leg's sender has paused by itself, as its own relay reports. */
  setPausedRemotely(paused: boolean): void {
    if (paused === this.pausedRemotely) return;
    this.pausedRemotely = paused;
    this.onConsensusChange();
  }

  onConsensusChange(): void {
    const { state, pauseId } = this.consensus;
    const { stream } = this;
    const wasHeld = stream.held;
    // A paused stream must not time out, or nothing would be left to resume it.
    stream.held = state !== 'playing' && state !== 'discarding';
    if (!this.isRemote && (stream.held || wasHeld)) {
      const stopped = { mid: stream.section.mid, rid: stream.rid, payloadType: stream.format.payloadType };
      stream.history.setStopped(stream.held ? stopped : undefined, pauseId);
    }
    const paused = state === 'paused' || state === 'resuming' || state === 'sender-paused';
    this.setPaused(paused, this.pausedBySender ? 'sender' : 'consensus');
    this.onChange();
    this.room.pauseChanged(stream, this);
  }

  onResumeRepeated(): void {
    this.stream.keyFrames.request();
  }

  close(): void {
    this.consensus.close();
    this.stream.history.pauseId = this.consensus.pauseId;
    if (this.paused) this.room.meter.series(PAUSED).value--;
    this.paused = false;
    this.room.pauseChanged(this.stream, undefined);
  }

  private setPaused(paused: boolean, by: 'sender' | 'consensus'): void {
    if (paused === this.paused) return;
    const { leg, ssrc } = this.stream;
    this.paused = paused;
    this.room.meter.series(PAUSED).value += paused ? 1 : -1;
    this.room.emit(leg, paused ? { type: 'stream.paused', ssrc, by } : { type: 'stream.resumed', ssrc });
  }
}
