import type { Memory } from '../../wire/datagram.ts';
import { MAX_PAYLOAD } from '../format.ts';
import { type SampleQueue, type SampleRate, toInt16 } from '../pcm.ts';
import type { PayloadDecoder, PayloadEncoder } from './codec.ts';
import { libopus, OpusState } from './libopus.ts';

// From opus_defines.h.
const APPLICATION_VOIP = 2048;
const SET_BITRATE = 4002;
const SET_COMPLEXITY = 4010;
const SET_INBAND_FEC = 4012;
const SET_PACKET_LOSS_PERC = 4014;
const SET_SIGNAL = 4024;
const RESET_STATE = 4028;
const SIGNAL_VOICE = 3001;
const SIGNAL_MUSIC = 3002;

/** The durations, in milliseconds, that libopus encodes in one call. */
const PACKET_DURATIONS = [120, 100, 80, 60, 40, 20, 10];
const SHORTEST_FRAME = 2.5;
const LONGEST_PACKET = 120;

/** How long the encoder's packets last when it is asked for `ptime`, in ms. */
export function packetDuration(ptime: number): number {
  return PACKET_DURATIONS.find((duration) => duration <= ptime) ?? 10;
}

/** Decodes to mono, whatever the stream has. */
export class OpusDecoder implements PayloadDecoder {
  private readonly state = new OpusState(libopus().api.opus_decoder_get_size(1));

  constructor(readonly rate: SampleRate) {
    check(libopus().api.opus_decoder_init(this.state.pointer, rate, 1));
  }

  decode(memory: Memory, length: number, out: SampleQueue): boolean {
    return this.run(load(memory, length), LONGEST_PACKET, 0, out);
  }

  recover(memory: Memory, length: number, duration: number, out: SampleQueue): boolean {
    return this.run(load(memory, length), duration, 1, out);
  }

  conceal(duration: number, out: SampleQueue): void {
    this.run(0, Math.ceil(duration / SHORTEST_FRAME) * SHORTEST_FRAME, 0, out);
  }

  reset(): void {
    check(libopus().api.opus_decoder_ctl_set(this.state.pointer, RESET_STATE, 0));
  }

  close(): void {
    this.state.free();
  }

  private run(length: number, duration: number, fec: number, out: SampleQueue): boolean {
    const { api, packet, pcm, samples } = libopus();
    const count = api.opus_decode(
      this.state.pointer,
      packet,
      length,
      pcm,
      (duration * this.rate) / 1000,
      fec,
    );
    if (count < 0) return false;
    const data = out.reserve(count);
    const at = out.length;
    for (let i = 0; i < count; i++) data[at + i] = (samples[(pcm >> 1) + i] as number) / 32768;
    out.length += count;
    return true;
  }
}

export interface OpusSettings {
  /** The target rate in bit/s. libopus takes 6,000 to 510,000. */
  bitrate: number;
  /** The share of packets expected to be lost, from 0 to 1. From 1% on, packets carry in-band FEC. */
  loss: number;
  /** libopus's trade of CPU for quality, from 0 to 10. */
  complexity: number;
}

export const DEFAULT_BITRATE = 32_000;
/** Complexity 5 turns on CELT's pitch pre-filter, which more than doubles the cost of a frame. */
const DEFAULT_SETTINGS: OpusSettings = { bitrate: DEFAULT_BITRATE, loss: 0, complexity: 4 };
/** Below this, speech needs the SILK layer, at about four times the cost of CELT alone. */
const LOWEST_CELT_BITRATE = 32_000;
/** With 10 ms frames, CELT needs this higher rate for the same quality. */
const LOWEST_SHORT_CELT_BITRATE = 48_000;

/** Encodes mono, in the longest packets that libopus can make within `ptime`. */
export class OpusEncoder implements PayloadEncoder {
  readonly samples: number;
  private readonly state = new OpusState(libopus().api.opus_encoder_get_size(1));

  constructor(
    readonly rate: SampleRate,
    ptime: number,
  ) {
    this.samples = (packetDuration(ptime) * rate) / 1000;
    check(libopus().api.opus_encoder_init(this.state.pointer, rate, 1, APPLICATION_VOIP));
    this.configure({});
  }

  /** Applies `settings`. A setting that is left out returns to its default. */
  configure(settings: Partial<OpusSettings>): void {
    const { bitrate, loss, complexity } = { ...DEFAULT_SETTINGS, ...settings };
    const percent = Math.floor(100 * loss);
    this.set(SET_BITRATE, bitrate);
    this.set(SET_COMPLEXITY, complexity);
    this.set(SET_PACKET_LOSS_PERC, percent);
    this.set(SET_INBAND_FEC, percent > 0 ? 1 : 0);
    const lowest = this.samples === this.rate / 100 ? LOWEST_SHORT_CELT_BITRATE : LOWEST_CELT_BITRATE;
    // The signal type steers the choice of layer, and only SILK has FEC.
    this.set(SET_SIGNAL, percent > 0 || bitrate < lowest ? SIGNAL_VOICE : SIGNAL_MUSIC);
  }

  encode(input: Float32Array, out: Memory): number {
    const { api, packet, pcm, samples, bytes } = libopus();
    const count = this.samples;
    for (let i = 0; i < count; i++) samples[(pcm >> 1) + i] = toInt16(input[i] as number);
    const length = check(api.opus_encode(this.state.pointer, pcm, count, packet, MAX_PAYLOAD));
    for (let i = 0; i < length; i++) out.bytes[i] = bytes[packet + i] as number;
    return length;
  }

  copyFrom(other: OpusEncoder): void {
    this.state.copyFrom(other.state);
  }

  close(): void {
    this.state.free();
  }

  private set(request: number, value: number): void {
    check(libopus().api.opus_encoder_ctl_set(this.state.pointer, request, value));
  }
}

function load(memory: Memory, length: number): number {
  const { bytes, packet } = libopus();
  for (let i = 0; i < length; i++) bytes[packet + i] = memory.bytes[i] as number;
  return length;
}

function check(result: number): number {
  if (result < 0) throw new Error(`libopus failed with error ${result}`);
  return result;
}
