import type { PayloadDecoder } from '../codecs/codec.ts';
import { createDecoder } from '../codecs/index.ts';
import { levelOf, SILENT } from '../dsp/level.ts';
import { lengthen, shorten } from '../dsp/pitch.ts';
import { Resampler } from '../dsp/resampler.ts';
import type { AudioFormat } from '../format.ts';
import { SampleQueue, type SampleRate } from '../pcm.ts';
import type { BufferedAudio } from './jitter-buffer.ts';

/** How long sound takes to rise from silence and to fall to it, in milliseconds. */
const FADE = 2.5;

/** The decoder and resampler for one format. */
interface Chain {
  format: AudioFormat;
  codec: PayloadDecoder;
  resampler: Resampler;
}

/** Samples on their way from a codec to its resampler. */
const decoded = new SampleQueue();

/** Joins one source's decoded packets, concealment and silences into one signal at `rate`, without clicks. */
export class Renderer {
  /** The level of the packet last decoded, in -dBov. */
  level = SILENT;
  private readonly queue = new SampleQueue();
  /** One chain for each format that the source has used. Its SDP limits how many there can be. */
  private readonly chains: Chain[] = [];
  /** The chain that produced the latest samples, or undefined if they are silence. */
  private sounding: Chain | undefined;
  /** The index in the queue from which all samples are zero. */
  private soundEnd = 0;
  private lastSample = 0;
  /** Whether packets were skipped, so that the codecs must be reset before the next is decoded. */
  private stale = false;
  /**
   * The caller's frame, while it and the queue's whole buffer are known to be zero. A silent source then
   * writes neither.
   */
  private silentFrame: Float32Array | undefined;

  constructor(private readonly rate: SampleRate) {}

  /** How many milliseconds are ready. */
  get ready(): number {
    return (1000 * this.queue.length) / this.rate;
  }

  get isSounding(): boolean {
    return this.sounding !== undefined;
  }

  /** Decodes a packet into the queue. Returns false if it cannot be decoded. */
  decode(audio: BufferedAudio): boolean {
    if (this.stale) for (const { codec } of this.chains) codec.reset?.();
    this.stale = false;
    const chain = this.chainFor(audio.format);
    if (!chain.codec.decode(audio.memory, audio.length, decoded)) return false;
    this.level = levelOf(decoded.data, 0, decoded.length);
    this.append(chain);
    return true;
  }

  /** Decodes the FEC in `audio`, which replaces the lost packet before it. Returns false if that fails. */
  recover(audio: BufferedAudio): boolean {
    const chain = this.chainFor(audio.format);
    if (!chain.codec.recover?.(audio.memory, audio.length, audio.redundancy, decoded)) return false;
    this.append(chain);
    return true;
  }

  /** Conceals at least `duration` ms of loss. After silence, it adds silence. */
  conceal(duration: number): void {
    const { sounding } = this;
    sounding?.codec.conceal(duration, decoded);
    if (sounding && decoded.length > 0) this.append(sounding);
    else this.silence(duration);
  }

  /** Adds silence in place of a packet that is not decoded. */
  skip(duration: number): void {
    this.stale = true;
    this.silence(duration);
  }

  silence(duration: number): void {
    const { queue } = this;
    const start = queue.length;
    const count = Math.max(1, Math.round((duration * this.rate) / 1000));
    if (this.silentFrame && !this.sounding) {
      queue.reserve(count);
      queue.length += count;
    } else {
      queue.appendSilence(count);
    }
    if (this.sounding) this.bridge(start);
    this.sounding = undefined;
    this.lastSample = 0;
  }

  /** Makes the queued audio, which must be a frame or more, one pitch period shorter or longer. */
  stretch(longer: boolean): void {
    if (longer) lengthen(this.queue, this.rate);
    else shorten(this.queue, this.rate);
    if (this.soundEnd > 0) this.soundEnd = this.queue.length;
  }

  /**
   * Moves the oldest samples to `frame`. Returns false if they are silent; the caller must then not write to
   * `frame`.
   */
  take(frame: Float32Array): boolean {
    const { data } = this.queue;
    if (this.soundEnd === 0) {
      if (frame !== this.silentFrame) {
        data.fill(0);
        this.silentFrame = frame.fill(0);
      }
      this.queue.length -= frame.length;
      return false;
    }
    for (let i = 0; i < frame.length; i++) frame[i] = data[i] as number;
    this.queue.drop(frame.length);
    this.soundEnd = Math.max(0, this.soundEnd - frame.length);
    return true;
  }

  close(): void {
    for (const { codec } of this.chains) codec.close?.();
  }

  private append(chain: Chain): void {
    const { queue } = this;
    const start = queue.length;
    this.silentFrame = undefined;
    const fresh = chain !== this.sounding;
    if (fresh) {
      chain.resampler.reset();
      const width = Math.min(decoded.length, (FADE * chain.codec.rate) / 1000);
      for (let i = 0; i < width; i++) (decoded.data[i] as number) *= i / width;
    }
    chain.resampler.convert(decoded.data, decoded.length, queue);
    decoded.length = 0;
    if (fresh) this.bridge(start);
    if (queue.length > start) this.lastSample = queue.data[queue.length - 1] as number;
    this.soundEnd = queue.length;
    this.sounding = chain;
  }

  /**
   * Fades the last sample before `start` out over the samples that follow, so that a break makes no click.
   */
  private bridge(start: number): void {
    const { data, length } = this.queue;
    const width = Math.min(length - start, (FADE * this.rate) / 1000);
    for (let i = 0; i < width; i++) (data[start + i] as number) += this.lastSample * (1 - (i + 1) / width);
    this.soundEnd = start + width;
  }

  private chainFor(format: AudioFormat): Chain {
    for (const chain of this.chains) {
      const { codec, clockRate, channels } = chain.format;
      if (codec === format.codec && clockRate === format.clockRate && channels === format.channels)
        return chain;
    }
    const codec = createDecoder(format, this.rate);
    const chain = { format, codec, resampler: new Resampler(codec.rate, this.rate) };
    this.chains.push(chain);
    return chain;
  }
}
