import { writeDtmfTone } from '../../audio/dsp/dtmf-tone.ts';
import { type DtmfStyle, DtmfWriter } from '../../audio/dtmf.ts';
import type { EncodedAudio, Encoder } from '../../audio/encoder.ts';
import { FRAME, frameLength } from '../../audio/pcm.ts';
import { Refusal } from '../../base/refusal.ts';
import type { Timer } from '../../base/timeline.ts';
import type { Format } from '../../leg/description.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { RATE } from '../transcoding/frame-clock.ts';
import { ownPacket } from '../transcoding/own-packet.ts';
import { encoderFor, targetFor } from '../transcoding/target.ts';
import type { TranslatedStream } from './translated-stream.ts';

const frame = new Float32Array(frameLength(RATE));

/**
 * Plays a burst of DTMF digits into one route, under the source's SSRC and on its clock. They are sent as
 * telephone events (RFC 4733), or as tones to a leg that has no such format. It is used once, and then
 * closed.
 */
export class DtmfInjector {
  /** Whether a digit is being sent. The route must hold back the source's audio meanwhile. */
  isSending = false;
  private readonly writer: DtmfWriter;
  private readonly timer: Timer;
  private readonly payloadType: number;
  /** Present if the digits are sent as tones. */
  private readonly encoder: Encoder | undefined;
  private readonly startedAt: number;
  /** The RTP timestamp of the first frame, and the ticks of each. */
  private readonly timestamp: number;
  private readonly ticks: number;
  private frames = 0;

  /** `format` is the one in which the leg is sent the source's audio. */
  constructor(
    translated: TranslatedStream,
    format: Format,
    private readonly route: { inject(packet: RtpPacket, payloadType: number): void; onDigitsSent(): void },
  ) {
    const { section, stream } = translated;
    const { timeline } = section.session;
    const offered = section.description.formats.filter(({ codec }) => codec === 'telephone-event');
    const events = offered.find(({ clockRate }) => clockRate === format.clockRate) ?? offered[0];
    const target = targetFor(section);
    if (!events && target?.format.clockRate !== format.clockRate) {
      throw new Refusal(
        'conflict',
        `leg "${section.leg.id}" has neither telephone-event nor a codec for tones`,
      );
    }
    this.writer = new DtmfWriter((events ?? format).clockRate);
    this.payloadType = (events ?? target?.format ?? format).payloadType;
    this.encoder =
      events || !target ? undefined : encoderFor({ ...target, dtx: false }, (tone) => this.sendTone(tone));
    this.ticks = (FRAME * format.clockRate) / 1000;
    this.startedAt = timeline.now;
    // The first frame follows the source's latest packet, or lies as far past it as the source has been
    // silent.
    const ahead = Math.max(FRAME, timeline.now - stream.lastRtpAt);
    this.timestamp = translated.unshifted(stream.lastTimestamp) + (ahead / FRAME) * this.ticks;
    this.timer = timeline.timer(() => this.tick());
    this.timer.at(this.startedAt);
  }

  /** Queues `digits`, each to last `duration` ms. */
  send(digits: string, duration: number, style?: DtmfStyle): void {
    this.writer.send(digits, duration, style);
  }

  close(): void {
    this.timer.cancel();
    this.encoder?.close();
  }

  private tick(): void {
    const { writer, encoder } = this;
    if (writer.isIdle) {
      this.route.onDigitsSent();
      return;
    }
    const report = writer.next(Math.round(this.timestamp + this.frames * this.ticks) >>> 0);
    const { sounding } = writer;
    this.isSending = report !== undefined;
    if (encoder) {
      // The frames in which an event's end is repeated are silent, which sets the tone off from the audio.
      if (sounding) writeDtmfTone(frame, RATE, this.frames * frame.length, sounding.code, sounding.volume);
      else frame.fill(0);
      encoder.write(frame, this.isSending);
    } else if (report) {
      this.route.inject(ownPacket(report), this.payloadType);
    }
    this.timer.at(this.startedAt + ++this.frames * FRAME);
  }

  private sendTone(tone: EncodedAudio): void {
    const packet = ownPacket(tone);
    packet.timestamp = Math.round(this.timestamp + tone.timestamp) >>> 0;
    this.route.inject(packet, this.payloadType);
  }
}
