import { OPUS_CLOCK_RATE, OpusFrames } from '../../audio/codecs/opus-framing.ts';
import { type AudioFormat, bytesPerTick } from '../../audio/format.ts';
import { Memory } from '../../wire/datagram.ts';
import type { TrackHeader } from '../matroska/muxer.ts';
import type { Depacketiser } from './depacketiser.ts';

export interface AudioCodec {
  depacketise: Depacketiser;
  /** Returns a frame of silence that lasts at most `duration` ms, which is at least `SHORTEST_SILENCE`. */
  silence(duration: number): { data: Buffer; duration: number };
}

/** In ms: the shortest Opus frame. */
export const SHORTEST_SILENCE = 2.5;
const SAMPLE_SILENCE_MS = 100;
const MAX_CHANNELS = 8;

/** For each duration in ms, a CELT frame with its silence flag set (RFC 6716 §3.1, §4.3). */
const OPUS_SILENCES = [20, 10, 5, SHORTEST_SILENCE].map((duration, index) => ({
  duration,
  data: Buffer.of(0xf8 - 8 * index, 0xff, 0xfe),
}));

/**
 * The private data is the identification header of RFC 7845 §5.1. It says stereo, because an RTP stream may
 * change between mono and stereo at any packet (RFC 7587 §7), and it has no pre-skip.
 */
const OPUS_HEADER: TrackHeader = {
  codecId: 'A_OPUS',
  codecPrivate: Buffer.concat([Buffer.from('OpusHead'), Buffer.of(1, 2, 0, 0, 0x80, 0xbb, 0, 0, 0, 0, 0)]),
  sampleRate: OPUS_CLOCK_RATE,
  channels: 2,
};

/** For each sample-based codec, a byte of silence and, if Matroska has no id for it, its WAVE format tag. */
const SAMPLE_CODECS = new Map<string, { silent: number; bitDepth: number; tag?: number }>([
  ['pcmu', { silent: 0xff, bitDepth: 8, tag: 0x0007 }],
  ['pcma', { silent: 0xd5, bitDepth: 8, tag: 0x0006 }],
  ['g722', { silent: 0xfa, bitDepth: 4, tag: 0x028f }],
  ['l16', { silent: 0, bitDepth: 16 }],
]);

const opusFrames = new OpusFrames();

const OPUS: AudioCodec = {
  depacketise(payloads) {
    const data = Buffer.concat(payloads);
    if (!opusFrames.read(new Memory(data), 0, data.length)) return 'broken';
    if (opusFrames.isEmpty) return 'none';
    const duration = (1000 * opusFrames.count * opusFrames.ticksEach) / OPUS_CLOCK_RATE;
    return { data, header: OPUS_HEADER, duration };
  },
  silence: (most) => OPUS_SILENCES.find(({ duration }) => duration <= most) as (typeof OPUS_SILENCES)[0],
};

/** Undefined for a format that cannot be recorded. */
export function audioCodecFor({ codec, clockRate, channels }: AudioFormat): AudioCodec | undefined {
  if (codec === 'opus') return OPUS;
  const samples = SAMPLE_CODECS.get(codec);
  if (!samples || channels > MAX_CHANNELS || clockRate < 8000 || clockRate > 192_000) return undefined;
  const { silent, bitDepth, tag } = samples;
  const tickBytes = bytesPerTick(codec, channels);
  const durationOf = (data: Buffer): number => (1000 * data.length) / tickBytes / clockRate;
  // G.722 is sampled at twice its RTP clock rate (RFC 3551 §4.5.2).
  const audio = { sampleRate: codec === 'g722' ? 2 * clockRate : clockRate, channels, bitDepth };
  const header: TrackHeader = tag
    ? { codecId: 'A_MS/ACM', codecPrivate: waveFormat(tag, audio), ...audio }
    : { codecId: 'A_PCM/INT/BIG', ...audio };
  const quiet = Buffer.alloc(tickBytes * Math.floor((clockRate * SAMPLE_SILENCE_MS) / 1000), silent);
  return {
    depacketise(payloads) {
      const data = Buffer.concat(payloads);
      return data.length % tickBytes === 0 ? { data, header, duration: durationOf(data) } : 'broken';
    },
    silence(most) {
      const data = quiet.subarray(0, tickBytes * Math.floor((clockRate * most) / 1000));
      return { data, duration: durationOf(data) };
    },
  };
}

/** A WAVEFORMATEX structure. */
function waveFormat(
  tag: number,
  { sampleRate, channels, bitDepth }: { sampleRate: number; channels: number; bitDepth: number },
): Buffer {
  const format = Buffer.alloc(18);
  format.writeUInt16LE(tag, 0);
  format.writeUInt16LE(channels, 2);
  format.writeUInt32LE(sampleRate, 4);
  format.writeUInt32LE((sampleRate * channels * bitDepth) / 8, 8);
  format.writeUInt16LE(channels, 12);
  format.writeUInt16LE(bitDepth, 14);
  return format;
}
