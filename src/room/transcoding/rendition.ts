import { DtmfWriter } from '../../audio/dtmf.ts';
import type { EncodedAudio, Encoder } from '../../audio/encoder.ts';
import { FRAME } from '../../audio/pcm.ts';
import type { Meter } from '../../base/meter.ts';
import { randomBits } from '../../base/random.ts';
import { type Mapping, NO_MAPPING } from '../../leg/mapping.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import { type ExtendedSequence, firstExtended, timestampDistance } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { DROP, ENCODERS } from './metrics.ts';
import { ownPacket } from './own-packet.ts';
import { encoderFor, type Target } from './target.ts';

/** The payload types of a rendition's audio and DTMF packets. {@link mappingOf} maps them to each leg's. */
const SOUND = 0;
const EVENT = 1;

export interface RenditionSink {
  /** Takes a transcoded packet. Its sequence number is `rendition.sequence`. */
  onTranscoded(packet: RtpPacket, rendition: Rendition): void;
}

export function mappingOf({ format, events }: Target): Mapping {
  return { ...NO_MAPPING, formats: [format, events] };
}

/**
 * One transcoded version of a stream, with its own sequence numbers and timestamps. Legs with the same
 * target share it.
 */
export class Rendition {
  /**
   * Who is sent the packets. The list is replaced, never changed, so that one may leave during a loop over
   * it.
   */
  sinks: readonly RenditionSink[] = [];
  /** The sequence number of the latest packet. */
  sequence: ExtendedSequence;
  readonly clockRate: number;
  private readonly encoder: Encoder;
  private readonly digits: DtmfWriter | undefined;
  /** Added to the encoder's timestamps. */
  private offset: number;
  private frames = 0;
  /** The timestamps of one recent frame, here and in the source. They relate the two clocks. */
  private readonly anchor: { own: number; source: number };

  constructor(
    private readonly meter: Meter,
    readonly stream: ReceiveStream,
    readonly target: Target,
  ) {
    const { random } = stream.session;
    this.clockRate = target.format.clockRate;
    this.sequence = firstExtended(randomBits(random, 15));
    this.offset = randomBits(random, 32);
    this.anchor = { own: this.offset, source: stream.lastTimestamp >>> 0 };
    this.encoder = encoderFor(target, (payload) => this.emit(payload, SOUND, this.offset));
    this.digits = target.events && new DtmfWriter(target.events.clockRate);
    meter.series(ENCODERS).value++;
  }

  serves({ key, events }: Target): boolean {
    return key === this.target.key && events?.clockRate === this.target.events?.clockRate;
  }

  /** Converts a timestamp of the source stream to this rendition's clock. */
  fromSource(timestamp: number): number {
    const { own, source } = this.anchor;
    const ratio = this.clockRate / this.stream.format.clockRate;
    return (own + Math.round(timestampDistance(timestamp, source) * ratio)) >>> 0;
  }

  toSource(timestamp: number): number {
    const { own, source } = this.anchor;
    const ratio = this.stream.format.clockRate / this.clockRate;
    return (source + Math.round(timestampDistance(timestamp, own) * ratio)) >>> 0;
  }

  /** Encodes a frame, if it is `wanted`. `source` is its timestamp in the source stream, or `NaN`. */
  write(frame: Float32Array, source: number, wanted: boolean): void {
    const timestamp = (this.offset + this.ticksIn(this.frames++)) >>> 0;
    if (wanted && !Number.isNaN(source)) {
      this.anchor.own = timestamp;
      this.anchor.source = source;
    }
    const report = this.digits?.next(timestamp);
    if (report) this.emit(report, EVENT, 0);
    // Sending a packet can make the last receiver switch to another stream, which closes this encoder.
    if (this.sinks.length > 0) this.encoder.write(frame, wanted && !report);
  }

  skip(frames: number): void {
    this.offset = (this.offset + this.ticksIn(frames)) >>> 0;
  }

  sendDigit(digit: string, duration: number): void {
    if (this.digits?.repeat(digit, duration) === false)
      this.stream.session.drops.count(DROP['dtmf-rate-limit']);
  }

  close(): void {
    this.encoder.close();
    this.meter.series(ENCODERS).value--;
  }

  private ticksIn(frames: number): number {
    return Math.round((frames * FRAME * this.clockRate) / 1000);
  }

  private emit(payload: EncodedAudio, payloadType: number, offset: number): void {
    const packet = ownPacket(payload);
    packet.payloadType = payloadType;
    packet.timestamp = (payload.timestamp + offset) >>> 0;
    this.sequence++;
    for (const sink of this.sinks) sink.onTranscoded(packet, this);
  }
}
