import { type EncodedAudio, Encoder } from '../../audio/encoder.ts';
import { DEFAULT_BITRATE, packetDuration } from '../../audio/opus.ts';
import { FRAME } from '../../audio/pcm.ts';
import { canTranscode } from '../../audio/sample-codec.ts';
import { audioStepWithin } from '../../congestion/audio-limit.ts';
import type { Format } from '../../leg/description.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { TmmbrLimits } from '../pause/tmmbr-limits.ts';
import { canPlay } from '../subscription.ts';
import { RATE } from './frame-clock.ts';

/** RFC 7587 §6.1. */
const LOWEST_OPUS_BITRATE = 6000;

/** How the audio that Weir encodes for a section is to be. */
export interface Target {
  /** Equal for sections that can be sent the same payloads. */
  readonly key: string;
  readonly format: Format;
  /** For DTMF, if the section takes it. */
  readonly events: Format | undefined;
  readonly ptime: number;
  // Opus alone has these.
  readonly bitrate: number;
  readonly dtx: boolean;
  readonly fec: boolean;
}

/** In the endpoint's favourite among the codecs that Weir can encode, if there is one. */
export function targetFor({ description, session }: MediaSection): Target | undefined {
  const { formats, maxPtime = Number.POSITIVE_INFINITY } = description;
  const format = formats.find(canTranscode);
  if (!format) return undefined;
  const { codec, clockRate, channels } = format;
  const parameters = codec === 'opus' ? format.parameters : {};
  const allowed = codec === 'opus' ? session.leg.congestion.audioLimit.bitrate : DEFAULT_BITRATE;
  const limit = Math.min(allowed, Number(parameters.maxaveragebitrate) || DEFAULT_BITRATE);
  const encoding = {
    ptime: Math.min(description.ptime ?? FRAME, maxPtime),
    bitrate: Math.round(Math.max(LOWEST_OPUS_BITRATE, Math.min(limit, DEFAULT_BITRATE))),
    dtx: parameters.usedtx === '1',
    fec: parameters.useinbandfec === '1',
  };
  // Events belong on the codec's clock (RFC 4733 §2.1), but many gateways offer them only at 8 kHz.
  const offered = formats.filter((each) => each.codec === 'telephone-event');
  const events = offered.find((each) => each.clockRate === clockRate) ?? offered[0];
  return { key: JSON.stringify([codec, clockRate, channels, encoding]), format, events, ...encoding };
}

/** Lowers Opus to what a leg's TMMBR leaves for payload. The other codecs have one rate. */
export function capAudio(target: Target, bounds: TmmbrLimits): Target {
  const { format, ptime, key } = target;
  const room = bounds.payloadRate(1000 / packetDuration(ptime));
  if (format.codec !== 'opus' || room >= target.bitrate) return target;
  const bitrate = Math.min(audioStepWithin(room), target.bitrate);
  return { ...target, bitrate, key: `${key} ${bitrate}` };
}

/** What `stream` has to be turned into for `section`; undefined if it need not be, or cannot. */
export function transcodingFor(section: MediaSection, stream: ReceiveStream): Target | undefined {
  return canPlay(section, stream) || !canTranscode(stream.format) ? undefined : targetFor(section);
}

/** The format in which `section` would be sent `stream`, transcoded or not. */
export function formatOn(section: MediaSection, stream: ReceiveStream): Format | undefined {
  const same = section.mappingFrom(stream.section).formats[stream.format.payloadType];
  return same ?? transcodingFor(section, stream)?.format;
}

/** Those of `sections` that can take `stream` as it is, or failing any, transcoded. */
export function playableOn(sections: readonly MediaSection[], stream: ReceiveStream): MediaSection[] {
  const direct = sections.filter((section) => canPlay(section, stream));
  return direct.length > 0 ? direct : sections.filter((section) => transcodingFor(section, stream));
}

/** Whether a leg would be sent just the same under both. */
export function sameTarget(a: Target | undefined, b: Target | undefined): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}

export function encoderFor(target: Target, emit: (payload: EncodedAudio) => void): Encoder {
  const { format, ptime, dtx, bitrate } = target;
  const encoder = new Encoder({ format, rate: RATE, ptime, dtx }, emit);
  encoder.configure({ bitrate });
  return encoder;
}
