import { FRAME } from '../../../audio/pcm.ts';
import type { Meter } from '../../../base/meter.ts';
import type { LegState } from '../../../leg/state.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';
import type { Target } from '../../transcoding/target.ts';
import { EncodedMix } from './encoded-mix.ts';
import type { Mask, MixFrame } from './mix-frame.ts';

/** After this many ms of the same input, two encoders are so alike that a swap cannot be heard. */
const CONVERGED_AFTER = 500;
/**
 * Loss below this fraction is left to the receiver's concealment, because FEC makes encoding about four times
 * as costly.
 */
const TOLERATED_LOSS = 0.02;
/**
 * The range of expected loss that libopus is told. Below it libopus adds no FEC at these bitrates, and above
 * it FEC leaves too few bits for the sound.
 */
const PROTECTED_LOSS = { least: 0.1, most: 0.2 };

/** What an encoder group needs from each of its outputs. */
export interface MixSink {
  /** Whether the output's mix includes what `source` sends. */
  hears(source: LegState): boolean;
  /** The fraction of packets that the leg last reported lost. */
  readonly loss: number;
  /** Called once for each frame, before any `send`. */
  beginFrame(at: number): void;
  send(packet: RtpPacket, mixFrame: MixFrame): void;
}

/** The group's state for one of its outputs. */
interface Member {
  readonly output: MixSink;
  /**
   * The output's own encoder. It exists while the output's mix differs from the whole, and until it has
   * converged again.
   */
  own: EncodedMix | undefined;
  hidden: Mask;
  /** For how many ms the output's mix has been the whole mix. */
  sameMixFor: number;
}

/**
 * The outputs that use the same codec and parameters. Those that get the whole mix share one encoder. An
 * output that must not get some input, such as a speaker's own voice, uses a copy of that encoder with the
 * same timestamps.
 */
export class EncoderGroup {
  /** RTP clock ticks that passed with no frame made, to be added to every payload's timestamp. */
  skipped = 0;
  private readonly shared: EncodedMix;
  private members: Member[] = [];
  private loss = 0;

  /** `start` is the time of the first sample of the first frame. */
  constructor(
    private readonly meter: Meter,
    private readonly mixFrame: MixFrame,
    readonly target: Target,
    private readonly start: number,
  ) {
    this.shared = new EncodedMix(meter, mixFrame, target, (packet) => {
      for (const { output, own } of this.members) if (!own) output.send(packet, mixFrame);
    });
  }

  get size(): number {
    return this.members.length;
  }

  timestampAt(time: number): number {
    return Math.round(((time - this.start) * this.target.format.clockRate) / 1000);
  }

  shares(output: MixSink): boolean {
    return !this.memberOf(output)?.own;
  }

  add(output: MixSink): void {
    this.members.push({ output, own: undefined, hidden: 0, sameMixFor: 0 });
  }

  remove(output: MixSink): void {
    this.memberOf(output)?.own?.close();
    this.members = this.members.filter((member) => member.output !== output);
    this.protect();
  }

  /** Takes a member's report. In a large group most report no loss, and need not have the others visited. */
  noteLoss(loss: number): void {
    if (loss >= TOLERATED_LOSS || this.loss > 0) this.protect();
  }

  /** Sets Opus in-band FEC for the highest loss that any member reports. */
  private protect(): void {
    const { bitrate, fec } = this.target;
    const worst = fec ? this.members.reduce((most, { output }) => Math.max(most, output.loss), 0) : 0;
    const loss =
      worst < TOLERATED_LOSS ? 0 : Math.min(Math.max(worst, PROTECTED_LOSS.least), PROTECTED_LOSS.most);
    if (loss === this.loss) return;
    this.loss = loss;
    this.shared.encoder.configure({ bitrate, loss });
    for (const { own } of this.members) own?.encoder.configure({ bitrate, loss });
  }

  play(at: number): void {
    const { members, shared } = this;
    let sharing = false;
    for (const member of members) {
      member.output.beginFrame(at);
      member.hidden = this.mixFrame.hiddenFrom(member.output);
      member.sameMixFor = member.hidden === 0 ? Math.min(member.sameMixFor + FRAME, CONVERGED_AFTER) : 0;
      if (member.hidden !== 0) member.own ??= this.forkEncoder(member.output);
      sharing ||= !member.own;
    }
    for (const member of members) {
      const { own } = member;
      if (!own) continue;
      const converged = member.sameMixFor === CONVERGED_AFTER && own.limiter.matches(shared.limiter);
      if (member.hidden !== 0 || (sharing && !converged)) {
        own.play(member.hidden, true);
        continue;
      }
      // If no member uses the shared encoder, it can take this encoder's state at once.
      if (!sharing) shared.copyFrom(own);
      sharing = true;
      own.close();
      member.own = undefined;
    }
    shared.play(0, sharing);
  }

  skip(frames: number): void {
    this.skipped = (this.skipped + Math.round((frames * FRAME * this.target.format.clockRate) / 1000)) | 0;
  }

  close(): void {
    this.shared.close();
  }

  private forkEncoder(output: MixSink): EncodedMix {
    const { meter, mixFrame, target } = this;
    const own = new EncodedMix(meter, mixFrame, target, (packet) => output.send(packet, mixFrame));
    own.copyFrom(this.shared);
    return own;
  }

  private memberOf(output: MixSink): Member | undefined {
    return this.members.find((member) => member.output === output);
  }
}
