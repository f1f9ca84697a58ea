import type { EncodedAudio, Encoder } from '../../audio/encoder.ts';
import { Limiter } from '../../audio/gain.ts';
import { frameLength } from '../../audio/pcm.ts';
import type { Meter } from '../../base/meter.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { RATE } from '../transcoding/frame-clock.ts';
import { ENCODERS } from '../transcoding/metrics.ts';
import { ownPacket } from '../transcoding/own-packet.ts';
import { encoderFor, type Target } from '../transcoding/target.ts';
import type { Mask, MixFrame } from './mix-frame.ts';

const frame = new Float32Array(frameLength(RATE));

/** One version of the mix, limited and encoded. */
export class EncodedMix {
  readonly encoder: Encoder;
  readonly limiter = new Limiter(RATE);

  /** `send` is given each packet, whose contributors are the blend's `heard`. */
  constructor(
    private readonly meter: Meter,
    private readonly blend: MixFrame,
    target: Target,
    send: (packet: RtpPacket) => void,
  ) {
    this.encoder = encoderFor(target, (payload: EncodedAudio) =>
      send(ownPacket(payload, blend.heardCount, blend.levels)),
    );
    meter.series(ENCODERS).value++;
  }

  /** Makes a frame without the `hidden` sources. Unless it is `wanted`, nothing is encoded. */
  play(hidden: Mask, wanted: boolean): void {
    this.blend.render(hidden, frame);
    this.limiter.apply(frame);
    this.encoder.write(frame, wanted);
  }

  /** Goes on exactly as `other` would. */
  copyFrom(other: EncodedMix): void {
    this.encoder.copyFrom(other.encoder);
    this.limiter.copyFrom(other.limiter);
  }

  close(): void {
    this.encoder.close();
    this.meter.series(ENCODERS).value--;
  }
}
