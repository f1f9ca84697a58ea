import { GainRamp } from '../../../audio/dsp/gain.ts';
import { SILENT } from '../../../audio/dsp/level.ts';
import type { Format } from '../../../leg/description.ts';
import { DROP } from '../../../leg/metrics.ts';
import type { ReceiveStream, StreamSink } from '../../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../../leg/receive/reception.ts';
import type { RtpSession } from '../../../leg/rtp-session.ts';
import type { LegState } from '../../../leg/state.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';
import type { LoopDetector } from '../../forwarding/loops.ts';
import type { ModeContext } from '../../mode.ts';
import type { PauseSession } from '../../pause/pause-session.ts';
import { StreamPause } from '../../pause/stream-pause.ts';
import type { Voice } from '../../speakers.ts';
import { isMuted } from '../../subscription.ts';
import { Playout } from '../../transcoding/playout.ts';
import type { Contributor } from '../contributor.ts';

/** Audio fainter than this level, in -dBov, counts as silence. */
const FLOOR = 60;
/** Loudness falls by this many dB a frame, so that a speaker stays in the mix between words. */
const DECAY = 0.4;

/** One received audio stream: its jitter buffer and decoder, its loudness, and its gain in the mix. */
export class MixInput implements StreamSink {
  readonly endsEcn = true;
  readonly leg: LegState;
  private readonly session: RtpSession;
  readonly playout: Playout;
  readonly pause: StreamPause;
  /** The level of the latest frame after the leg's gain, in -dBov. */
  level = SILENT;
  /** The level in dB above `FLOOR`, smoothed so that it rises at once and falls slowly. */
  loudness = 0;
  /** Whether the input is one of the loudest, which are mixed. */
  selected = false;
  /** Whether the latest frame has sound in it. */
  audible = false;
  ended = false;
  lastMixedAt = Number.NEGATIVE_INFINITY;
  private readonly ramp = new GainRamp();
  private muted = false;
  private decibels = 0;
  private gain = 1;

  constructor(
    room: ModeContext,
    pauseSession: PauseSession,
    readonly stream: ReceiveStream,
    readonly contributor: Contributor,
    private readonly voice: Voice,
    private readonly loops: LoopDetector,
  ) {
    this.leg = stream.leg;
    this.session = pauseSession.session;
    this.playout = new Playout(room, stream, FLOOR);
    this.pause = new StreamPause(room, pauseSession, stream, () => {});
    stream.sink = this;
    this.refresh();
  }

  /** Whether the input is selected, or is still fading out. */
  get mixed(): boolean {
    return this.selected || !this.ramp.isOff;
  }

  /** Applies the leg's `mute` and `gain` options. */
  refresh(): void {
    this.muted = isMuted(this.stream);
    this.decibels = this.leg.description.options.gain ?? 0;
    this.gain = 10 ** (this.decibels / 20);
    this.pause.consensus.vote(this, !this.muted);
  }

  onRtp(packet: RtpPacket, format: Format, arrival: Arrival): void {
    const { consensus } = this.pause;
    if (consensus.expectsSilence) consensus.onRtp(this.stream.reception.sequence);
    const { session } = this.stream;
    if (packet.csrcCount > 0 && this.loops.isLoopedMix(this.session, packet)) session.drops.count(DROP.loop);
    else this.playout.push(packet, format, arrival);
  }

  /** Does nothing, because the decoder reads the format of each packet. */
  onFormat(): void {}

  /**
   * Reads the next frame. If the mix is full and the packets carry their audio level (RFC 6464), an input
   * outside the mix is ranked by that level and is not decoded.
   */
  readFrame(at: number, hasRoom: boolean): void {
    const { playout, muted } = this;
    this.audible = playout.read(at, this.mixed || (!muted && (hasRoom || !playout.statesLevel)));
    const { level } = playout.decoder;
    this.level = level === SILENT ? SILENT : Math.max(0, Math.min(SILENT, level - this.decibels));
    this.loudness = muted ? 0 : Math.max(0, FLOOR - this.level, this.loudness - DECAY);
    if (!muted) this.voice.hear(this.level);
  }

  /** Applies the input's gain to the frame, with a ramp when it enters or leaves the mix. */
  fade(at: number): void {
    this.ramp.target = this.selected ? this.gain : 0;
    this.ramp.apply(this.playout.frame);
    if (this.audible) this.lastMixedAt = at;
  }

  end(): void {
    this.ended = this.muted = true;
    this.pause.close();
    this.playout.finishDigit();
  }
}
