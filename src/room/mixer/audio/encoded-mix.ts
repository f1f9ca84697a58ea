import { Limiter } from '../../../audio/dsp/gain.ts';
import type { EncodedAudio, Encoder } from '../../../audio/encoder.ts';
import { frameLength } from '../../../audio/pcm.ts';
import type { Meter } from '../../../base/meter.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';
import { RATE } from '../../transcoding/frame-clock.ts';
import { ENCODERS } from '../../transcoding/metrics.ts';
import { ownPacket } from '../../transcoding/own-packet.ts';
import { encoderFor, type Target } from '../../transcoding/target.ts';
import type { Mask, MixFrame } from './mix-frame.ts';

const frame = new Float32Array(frameLength(RATE));

/** A limiter and an encoder for one version of the mix: the whole of it, or the mix without some inputs. */
export class EncodedMix {
  readonly encoder: Encoder;
  readonly limiter = new Limiter(RATE);

  /** `send` is called with each encoded packet. The packet's contributors are `mixFrame.heard`. */
  constructor(
    private readonly meter: Meter,
    private readonly mixFrame: MixFrame,
    target: Target,
    send: (packet: RtpPacket) => void,
  ) {
    this.encoder = encoderFor(target, (payload: EncodedAudio) =>
      send(ownPacket(payload, mixFrame.heardCount, mixFrame.levels)),
    );
    meter.series(ENCODERS).value++;
  }

  /**
   * Mixes one frame without the `hidden` inputs. If it is not `wanted`, time advances but nothing is encoded.
   */
  play(hidden: Mask, wanted: boolean): void {
    this.mixFrame.render(hidden, frame);
    this.limiter.apply(frame);
    this.encoder.write(frame, wanted);
  }

  /** Copies the state of `other`, so that a receiver can be moved between the two without a click. */
  copyFrom(other: EncodedMix): void {
    this.encoder.copyFrom(other.encoder);
    this.limiter.copyFrom(other.limiter);
  }

  close(): void {
    this.encoder.close();
    this.meter.series(ENCODERS).value--;
  }
}
