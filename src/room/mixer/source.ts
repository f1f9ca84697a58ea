import { GainRamp } from '../../audio/gain.ts';
import { SILENT } from '../../audio/level.ts';
import type { Format } from '../../leg/description.ts';
import type { Leg } from '../../leg/leg.ts';
import { DROP } from '../../leg/metrics.ts';
import type { ReceiveStream, StreamSink } from '../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../leg/receive/reception.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { Loops } from '../forwarding/loops.ts';
import type { ModeContext } from '../mode.ts';
import type { PauseSession } from '../pause/pause-session.ts';
import { StreamPause } from '../pause/stream-pause.ts';
import type { Voice } from '../speakers.ts';
import { isMuted } from '../subscription.ts';
import { Playout } from '../transcoding/playout.ts';
import type { Contributor } from './contributor.ts';

/** Anything fainter, in -dBov, is silence. */
const FLOOR = 60;
/** Loudness falls by this many dB a frame, which carries a speaker over the gaps between words. */
const DECAY = 0.4;

/** One audio stream, as a candidate for the mix. */
export class Source implements StreamSink {
  readonly endsEcn = true;
  readonly leg: Leg;
  readonly playout: Playout;
  readonly demand: StreamPause;
  /** Of the latest frame, after the leg's gain, in -dBov. */
  level = SILENT;
  /** In dB above the floor. It rises at once and falls slowly. */
  loudness = 0;
  /** Whether it is among the loudest. */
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
    private readonly loops: Loops,
  ) {
    this.leg = stream.session.leg;
    this.playout = new Playout(room, stream, FLOOR);
    this.demand = new StreamPause(room, pauseSession, stream, () => {});
    stream.sink = this;
    this.refresh();
  }

  /** Whether it is in the mix, or still fading out of it. */
  get mixed(): boolean {
    return this.selected || !this.ramp.isOff;
  }

  /** Follows the leg's options. */
  refresh(): void {
    this.muted = isMuted(this.stream);
    this.decibels = this.leg.description.options.gain ?? 0;
    this.gain = 10 ** (this.decibels / 20);
    this.demand.consensus.vote(this, !this.muted);
  }

  onRtp(packet: RtpPacket, format: Format, arrival: Arrival): void {
    const { consensus } = this.demand;
    if (consensus.expectsSilence) consensus.onRtp(this.stream.reception.sequence);
    const { session } = this.stream;
    if (packet.csrcCount > 0 && this.loops.isLoopedMix(session, packet)) session.drops.count(DROP.loop);
    else this.playout.push(packet, format, arrival);
  }

  /** The decoder follows each packet's own format. */
  onFormat(): void {}

  /** Takes the next frame. With no `vacancy` in the mix, a stated level is enough to judge it by. */
  listen(at: number, vacancy: boolean): void {
    const { playout, muted } = this;
    this.audible = playout.read(at, this.mixed || (!muted && (vacancy || !playout.statesLevel)));
    const { level } = playout.decoder;
    this.level = level === SILENT ? SILENT : Math.max(0, Math.min(SILENT, level - this.decibels));
    this.loudness = muted ? 0 : Math.max(0, FLOOR - this.level, this.loudness - DECAY);
    if (!muted) this.voice.hear(this.level);
  }

  /** Brings the frame to the volume that it has in the mix. */
  fade(at: number): void {
    this.ramp.target = this.selected ? this.gain : 0;
    this.ramp.apply(this.playout.frame);
    if (this.audible) this.lastMixedAt = at;
  }

  end(): void {
    this.ended = this.muted = true;
    this.demand.close();
    this.playout.finishDigit();
  }
}
