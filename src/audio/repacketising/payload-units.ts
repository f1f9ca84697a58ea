import type { RtpPacket } from '../../wire/rtp.ts';
import { OPUS_CLOCK_RATE, OpusFrames } from '../codecs/opus-framing.ts';
import { type AudioFormat, bytesPerTick } from '../format.ts';

/** A reusable view of an audio payload as the units between which it can be cut: samples, or Opus frames. */
export class PayloadUnits {
  count = 0;
  ticksEach = 0;
  clockRate = 0;
  /** The offset of the first unit. The rest follow it without gaps. */
  start = 0;
  /** Opus's configuration and stereo flag; -1 for samples. */
  toc = -1;
  private sampleBytes = 0;
  private readonly frames = new OpusFrames();

  /** Parses a payload. Returns false if it is empty or malformed, or if the codec's framing is unknown. */
  read(packet: RtpPacket, format: AudioFormat): boolean {
    if (format.codec === 'opus') {
      const { frames } = this;
      if (!frames.read(packet.memory, packet.payloadStart, packet.payloadEnd)) return false;
      this.count = frames.count;
      this.ticksEach = frames.ticksEach;
      this.clockRate = OPUS_CLOCK_RATE;
      this.start = frames.start;
      this.toc = frames.toc;
      return true;
    }
    const size = bytesPerTick(format.codec, format.channels);
    if (size === 0 || packet.payloadLength === 0 || packet.payloadLength % size !== 0) return false;
    this.count = packet.payloadLength / size;
    this.ticksEach = 1;
    this.clockRate = format.clockRate;
    this.start = packet.payloadStart;
    this.toc = -1;
    this.sampleBytes = size;
    return true;
  }

  get isOpus(): boolean {
    return this.toc >= 0;
  }

  get ticks(): number {
    return this.count * this.ticksEach;
  }

  /** The payload's duration in ms. */
  get duration(): number {
    return (1000 * this.ticks) / this.clockRate;
  }

  /** The length of one unit, in bytes. */
  size(unit: number): number {
    return this.isOpus ? (this.frames.lengths[unit] as number) : this.sampleBytes;
  }
}
