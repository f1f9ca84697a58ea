import type { PayloadDecoder } from '../../audio/codecs/codec.ts';
import { createDecoder } from '../../audio/codecs/index.ts';
import { levelOf, SILENT } from '../../audio/dsp/level.ts';
import { canTranscode } from '../../audio/format.ts';
import { SampleQueue } from '../../audio/pcm.ts';
import type { Series } from '../../base/meter.ts';
import type { Format } from '../../leg/description.ts';
import { MAX_DATAGRAM, Memory } from '../../wire/datagram.ts';
import { UNKNOWN_LEVEL } from '../../wire/payload/audio-level.ts';
import type { RtpPacket } from '../../wire/rtp.ts';

/** The energy of speech is below half this rate, and Opus decodes fastest to it. */
const RATE = 8000;
/** An Opus payload of at most this many bytes is DTX or encoded silence. */
const SILENT_BYTES = 3;

const payload = new Memory(Buffer.alloc(MAX_DATAGRAM));
const samples = new SampleQueue();

/** Finds the level of audio whose packets state none, as ffmpeg's and most phones' do, by decoding it. */
export class LevelMeter {
  private format: Format | undefined;
  private decoder: PayloadDecoder | undefined;

  /** `decoded` counts the packets that it decodes. */
  constructor(private readonly decoded: Series) {}

  /** In dB below overload, or `UNKNOWN_LEVEL` if the payload cannot be decoded. */
  measure({ memory, payloadStart, payloadEnd, payloadLength }: RtpPacket, format: Format): number {
    if (payloadLength <= SILENT_BYTES || !canTranscode(format)) return SILENT;
    if (format !== this.format) this.close();
    this.format = format;
    this.decoder ??= createDecoder(format, RATE);
    this.decoded.value++;
    payload.put(0, memory, payloadStart, payloadEnd);
    samples.length = 0;
    if (!this.decoder.decode(payload, payloadLength, samples)) return UNKNOWN_LEVEL;
    return levelOf(samples.data, 0, samples.length);
  }

  close(): void {
    this.decoder?.close?.();
    this.decoder = undefined;
  }
}
