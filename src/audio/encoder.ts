import { Memory } from '../wire/datagram.ts';
import type { PayloadEncoder } from './codecs/codec.ts';
import { createEncoder } from './codecs/index.ts';
import { OpusEncoder, type OpusSettings } from './codecs/opus.ts';
import { OPUS_CLOCK_RATE } from './codecs/opus-framing.ts';
import { Resampler } from './dsp/resampler.ts';
import { type AudioFormat, MAX_PAYLOAD } from './format.ts';
import { SampleQueue, type SampleRate } from './pcm.ts';

/**
 * An encoded payload in `memory[0, length)`. The object is reused, and valid only during the call it is
 * passed to.
 */
export interface EncodedAudio {
  memory: Memory;
  length: number;
  /** RTP clock ticks since the encoder began, modulo 2^32. Add the stream's own offset. */
  timestamp: number;
  /** Whether it is the first packet of a talkspurt (RFC 3551 §4.1). */
  marker: boolean;
}

export interface EncoderOptions {
  format: AudioFormat;
  /** The sample rate of the input frames. */
  rate: SampleRate;
  /** The packet duration in ms. Packets are shorter if the codec or `MAX_PAYLOAD` does not allow it. */
  ptime: number;
  /** Send nothing during digital silence. */
  dtx: boolean;
}

/**
 * Under DTX, silence is still sent for this many ms, so that the encoder's and the decoder's states decay to
 * zero.
 */
const HANGOVER = 200;

/** Turns frames of samples into the payloads of one format, for one listener or for many. */
export class Encoder {
  private readonly codec: PayloadEncoder;
  private readonly opus: OpusEncoder | undefined;
  private readonly resampler: Resampler;
  private readonly ticksPerPacket: number;
  private readonly pending = new SampleQueue();
  private readonly payload: EncodedAudio = {
    memory: new Memory(Buffer.alloc(MAX_PAYLOAD)),
    length: 0,
    timestamp: 0,
    marker: true,
  };
  /** For how many milliseconds the input has been silent. */
  private silence = 0;
  private closed = false;

  constructor(
    private readonly options: EncoderOptions,
    private readonly emit: (payload: EncodedAudio) => void,
  ) {
    const { format, rate, ptime } = options;
    this.codec = createEncoder(format, rate, ptime);
    this.opus = this.codec instanceof OpusEncoder ? this.codec : undefined;
    this.resampler = new Resampler(rate, this.codec.rate);
    this.ticksPerPacket =
      (this.codec.samples * (this.opus ? OPUS_CLOCK_RATE : format.clockRate)) / this.codec.rate;
  }

  /**
   * Takes the next frame, and emits the payloads that it completes: perhaps none, perhaps several.
   * If `wanted` is false, it advances the timestamp and encodes nothing.
   */
  write(frame: Float32Array, wanted = true): void {
    const { codec, pending, payload, options } = this;
    this.silence = options.dtx && isSilent(frame) ? this.silence + (1000 * frame.length) / options.rate : 0;
    this.resampler.convert(frame, frame.length, pending);
    while (pending.length >= codec.samples) {
      const sending = wanted && this.silence <= HANGOVER;
      if (sending) {
        payload.length = codec.encode(pending.data, payload.memory);
        this.emit(payload);
        if (this.closed) return;
      }
      payload.marker = !sending;
      payload.timestamp = (payload.timestamp + this.ticksPerPacket) >>> 0;
      pending.drop(codec.samples);
    }
  }

  /** Sets Opus's parameters. It does nothing for other codecs. */
  configure(settings: Partial<OpusSettings>): void {
    this.opus?.configure(settings);
  }

  /**
   * Takes over the state and settings of an encoder made with the same options, so that a listener
   * can move from that one to this without a click. To move back, first give both the same frames for a
   * while.
   */
  copyFrom(other: Encoder): void {
    this.codec.copyFrom?.(other.codec);
    this.resampler.copyFrom(other.resampler);
    this.pending.copyFrom(other.pending);
    this.payload.timestamp = other.payload.timestamp;
    this.payload.marker = other.payload.marker;
    this.silence = other.silence;
  }

  /**
   * Frees the codec's WebAssembly memory. The `emit` callback may call this, and `write` then returns at
   * once.
   */
  close(): void {
    this.closed = true;
    this.opus?.close();
  }
}

function isSilent(frame: Float32Array): boolean {
  for (let i = 0; i < frame.length; i++) if (frame[i] !== 0) return false;
  return true;
}
