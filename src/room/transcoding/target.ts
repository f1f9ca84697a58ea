import { DEFAULT_BITRATE, packetDuration } from '../../audio/codecs/opus.ts';
import { type EncodedAudio, Encoder } from '../../audio/encoder.ts';
import { canTranscode } from '../../audio/format.ts';
import { FRAME } from '../../audio/pcm.ts';
import { audioStepWithin } from '../../congestion/audio-limit.ts';
import type { Format } from '../../leg/description.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { TmmbrLimits } from '../pause/tmmbr-limits.ts';
import { canPlay } from '../subscription.ts';
import { RATE } from './frame-clock.ts';

/** The lowest `maxaveragebitrate` (RFC 7587 §6.1). */
const LOWEST_OPUS_BITRATE = 6000;

/** The encoding in which Weir sends mixed or transcoded audio to a media section. */
export interface Target {
  /** Equal for sections that can be sent the same payloads. */
  readonly key: string;
  readonly format: Format;
  /** The section's telephone-event format, if it has one. */
  readonly events: Format | undefined;
  readonly ptime: number;
  // Opus alone has these.
  readonly bitrate: number;
  readonly dtx: boolean;
  readonly fec: boolean;
}

/** Returns the target for the endpoint's most preferred codec that Weir can encode, if there is one. */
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

/** Lowers an Opus target's bit rate to fit a leg's TMMBR limit. The other codecs have a fixed rate. */
export function capAudio(target: Target, bounds: TmmbrLimits): Target {
  const { format, ptime, key } = target;
  const room = bounds.payloadRate(1000 / packetDuration(ptime));
  if (format.codec !== 'opus' || room >= target.bitrate) return target;
  const bitrate = Math.min(audioStepWithin(room), target.bitrate);
  return { ...target, bitrate, key: `${key} ${bitrate}` };
}

/**
 * Returns the target to which `stream` must be transcoded for `section`, or undefined if that is needless or
 * impossible.
 */
export function transcodingFor(section: MediaSection, stream: ReceiveStream): Target | undefined {
  return canPlay(section, stream) || !canTranscode(stream.format) ? undefined : targetFor(section);
}

/** The format in which `section` would be sent `stream`, transcoded or not. */
export function formatOn(section: MediaSection, stream: ReceiveStream): Format | undefined {
  const same = section.mappingFrom(stream.section).formats[stream.format.payloadType];
  return same ?? transcodingFor(section, stream)?.format;
}

/**
 * Returns the `sections` that can take `stream` as it is or, if there are none, those that can take it
 * transcoded.
 */
export function playableOn(sections: readonly MediaSection[], stream: ReceiveStream): MediaSection[] {
  const direct = sections.filter((section) => canPlay(section, stream));
  return direct.length > 0 ? direct : sections.filter((section) => transcodingFor(section, stream));
}

/** Whether two targets are equal, payload types included. */
export function sameTarget(a: Target | undefined, b: Target | undefined): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}

export function encoderFor(target: Target, emit: (payload: EncodedAudio) => void): Encoder {
  const { format, ptime, dtx, bitrate } = target;
  const encoder = new Encoder({ format, rate: RATE, ptime, dtx }, emit);
  encoder.configure({ bitrate });
  return encoder;
}
