import { FRAME } from '../../audio/pcm.ts';
import type { Meter } from '../../base/meter.ts';
import type { Target } from '../transcoding/target.ts';
import { EncodedMix } from './encoded-mix.ts';
import type { Listener } from './listener.ts';
import type { Mask, MixFrame } from './mix-frame.ts';

/** Two encoders that have been given the same sound for this many ms are alike enough to swap unheard. */
const CONVERGED_AFTER = 500;
/** Less loss than this is left to concealment: FEC takes the encoder about four times as long. */
const TOLERATED_LOSS = 0.02;
/** Told of less, libopus adds no FEC at these bitrates; told of more, it leaves too little for the sound. */
const PROTECTED_LOSS = { least: 0.1, most: 0.2 };

/** A listener's place in its ensemble. */
interface Seat {
  readonly listener: Listener;
  /** Present while it hears something else than the rest, and for a while after. */
  own: EncodedMix | undefined;
  hidden: Mask;
  /** For how many ms it has heard what the rest hear. */
  alikeFor: number;
}

/**
 * The listeners who take the same encoding. They share one encoder, but for those who are not to
 * hear the whole mix. Each of these has a copy of it, which keeps the same time.
 */
export class EncoderGroup {
  /** RTP clock ticks that passed with no frame made, to be added to every payload's timestamp. */
  skipped = 0;
  private readonly shared: EncodedMix;
  private seats: Seat[] = [];
  private loss = 0;

  /** `start` is when the first frame's sound begins. */
  constructor(
    private readonly meter: Meter,
    private readonly blend: MixFrame,
    readonly target: Target,
    private readonly start: number,
  ) {
    this.shared = new EncodedMix(meter, blend, target, (packet) => {
      for (const { listener, own } of this.seats) if (!own) listener.send(packet, blend);
    });
  }

  get size(): number {
    return this.seats.length;
  }

  timestampAt(time: number): number {
    return Math.round(((time - this.start) * this.target.format.clockRate) / 1000);
  }

  shares(listener: Listener): boolean {
    return !this.seatOf(listener)?.own;
  }

  add(listener: Listener): void {
    this.seats.push({ listener, own: undefined, hidden: 0, alikeFor: 0 });
  }

  remove(listener: Listener): void {
    this.seatOf(listener)?.own?.close();
    this.seats = this.seats.filter((seat) => seat.listener !== listener);
    this.protect();
  }

  /** Gives Opus the FEC that the listener with the most loss needs. */
  protect(): void {
    const { bitrate, fec } = this.target;
    const worst = fec ? this.seats.reduce((most, { listener }) => Math.max(most, listener.loss), 0) : 0;
    const loss =
      worst < TOLERATED_LOSS ? 0 : Math.min(Math.max(worst, PROTECTED_LOSS.least), PROTECTED_LOSS.most);
    if (loss === this.loss) return;
    this.loss = loss;
    this.shared.encoder.configure({ bitrate, loss });
    for (const { own } of this.seats) own?.encoder.configure({ bitrate, loss });
  }

  play(at: number): void {
    const { seats, shared } = this;
    let sharing = false;
    for (const seat of seats) {
      seat.listener.beginFrame(at);
      seat.hidden = this.blend.hiddenFrom(seat.listener.leg);
      seat.alikeFor = seat.hidden === 0 ? Math.min(seat.alikeFor + FRAME, CONVERGED_AFTER) : 0;
      if (seat.hidden !== 0) seat.own ??= this.branch(seat.listener);
      sharing ||= !seat.own;
    }
    for (const seat of seats) {
      const { own } = seat;
      if (!own) continue;
      const converged = seat.alikeFor === CONVERGED_AFTER && own.limiter.matches(shared.limiter);
      if (seat.hidden !== 0 || (sharing && !converged)) {
        own.play(seat.hidden, true);
        continue;
      }
      // An encoder that nobody is listening to can simply take over.
      if (!sharing) shared.copyFrom(own);
      sharing = true;
      own.close();
      seat.own = undefined;
    }
    shared.play(0, sharing);
  }

  skip(frames: number): void {
    this.skipped = (this.skipped + Math.round((frames * FRAME * this.target.format.clockRate) / 1000)) | 0;
  }

  close(): void {
    this.shared.close();
  }

  private branch(listener: Listener): EncodedMix {
    const { meter, blend, target } = this;
    const own = new EncodedMix(meter, blend, target, (packet) => listener.send(packet, blend));
    own.copyFrom(this.shared);
    return own;
  }

  private seatOf(listener: Listener): Seat | undefined {
    return this.seats.find((seat) => seat.listener === listener);
  }
}
