import { canTranscode } from '../../../audio/format.ts';
import { Refusal } from '../../../base/refusal.ts';
import type { Format } from '../../../leg/description.ts';
import { equivalentFormat } from '../../../leg/formats.ts';
import {
  channelsOf,
  formatOf,
  freePayloadType,
  isAuxiliary,
  nameOf,
  resolveCodecs,
  sameEncoding,
} from '../../../negotiation/media/codecs.ts';
import type { Codec, Media } from '../../../negotiation/sdp/model.ts';
import type { CodecOperations, SdpOptions } from '../protocol/options.ts';
import { quote } from '../protocol/request.ts';

const WILDCARDS = ['all', 'full', 'any'];

/**
 * Chooses the codecs to offer on one m-line. They are the offerer's, under its payload types,
 * changed by the operations. `inUse` has the codecs that each party agreed on that line before.
 */
export function codecsToOffer(
  { kind, codecs: offered }: Pick<Media, 'kind' | 'codecs'>,
  operations: CodecOperations,
  { sender, recipient: inUse }: { sender: Codec[]; recipient: Codec[] },
  warnings: Set<string>,
): Codec[] {
  const { strip = [], mask = [], except = [], offer = [], transcode = [] } = operations;
  const [removals, exceptions] = [strip.concat(mask), except.concat(offer, transcode)];
  const kept = offered.filter(
    (codec) => !isNamed(removals, codec) && (!hasWildcard(removals) || isNamed(exceptions, codec)),
  );
  const named = kept.filter((codec) => isNamed(offer, codec));
  const preferred = [...new Set(offer)].flatMap((name) => named.filter((codec) => matches(name, codec)));
  let codecs = [...new Set([...preferred, ...kept])];

  const present = codecs.filter((codec) => isNamed(transcode, codec));
  const missing = [...new Set(transcode)].filter((name) => !present.some((codec) => matches(name, codec)));
  if (offered.some(isTranscodable)) {
    // A call that is being transcoded stays so through a re-offer, which seldom repeats the operations.
    const shared = inUse.some((codec) => !isAuxiliary(codec) && counterpartOf(codec, [...sender, ...codecs]));
    const continued = shared || sender.length === 0 ? [] : inUse.filter(isTranscodable).map(encodingOf);
    codecs = withTranscoded(
      codecs,
      missing.length > 0 ? missing : continued,
      [...inUse, ...offered],
      warnings,
    );
  } else if (missing.length > 0 && kind === 'audio') {
    warnings.add('No codec was added, because Weir can transcode none of those offered.');
  }
  if (codecs.every(isAuxiliary)) {
    // Operations such as `strip all` with `offer PCMA` are meant for audio, and are not to end the video.
    if (kind === 'audio') warnings.add('The codec operations would leave no codec, so they were ignored.');
    codecs = offered;
  }
  return withoutClashes(codecs, inUse);
}

/**
 * Chooses which of the `offered` codecs the offerer is answered with, given those that the answerer
 * `accepted`. They are the common ones in the answerer's order, or else one that Weir transcodes.
 */
export function codecsToAnswer(
  offered: Codec[],
  accepted: Codec[],
  { codecs: { ignore = [], strip = [], accept = [] } = {} }: SdpOptions,
  answerOptions: SdpOptions,
): Codec[] {
  const usable = offered.filter((codec) => !isNamed(ignore, codec));
  let codecs = [...new Set(accepted.flatMap((codec) => counterpartOf(codec, usable, accepted) ?? []))];
  if (accepted.some(isTranscodable)) {
    const common = codecs.find((codec) => !isAuxiliary(codec));
    const candidates = usable.slice(0, common && usable.indexOf(common)).filter(isTranscodable);
    const asked = candidates.find((codec) => hasWildcard(accept) || isNamed(accept, codec));
    const needed = common ? undefined : (candidates.find((codec) => !isNamed(strip, codec)) ?? candidates[0]);
    const transcoded = asked ?? needed;
    if (transcoded) {
      const events = accepted.some(isDtmf) ? usable.filter(isDtmf) : [];
      codecs = [...new Set([transcoded, ...codecs, ...events])];
    }
  }
  return narrowAnswer(codecs, answerOptions);
}

/**
 * Finds the codec in `among` that means the same as `codec`. `siblings` are the codecs listed with `codec`.
 */
export function counterpartOf(codec: Codec, among: Codec[], siblings: Codec[] = []): Codec | undefined {
  const sameNumber = among.find(({ payloadType }) => payloadType === codec.payloadType);
  if (sameNumber && nameOf(codec) !== 'rtx' && sameEncoding(sameNumber, codec)) return sameNumber;
  const alike = among.filter((other) => sameEncoding(other, codec));
  if (alike.length === 0) return undefined;
  if (nameOf(codec) === 'rtx') {
    const original = siblings.find((other) => nameOf(other) !== 'rtx' && repairs(codec, other));
    const counterpart = original && counterpartOf(original, among);
    return counterpart && alike.find((rtx) => repairs(rtx, counterpart));
  }
  const equivalent = equivalentFormat(keptFormatOf(codec), [], alike.map(keptFormatOf));
  return alike.find(({ payloadType }) => payloadType === equivalent?.payloadType);
}

const formats = new WeakMap<Codec, Format>();

/** Each codec is compared with many others, and its parameters are read only once. */
function keptFormatOf(codec: Codec): Format {
  const format = formats.get(codec) ?? formatOf(codec);
  formats.set(codec, format);
  return format;
}

/** Applies the operations that came with the answer, unless they would leave no codec. */
function narrowAnswer(codecs: Codec[], { codecs: operations = {}, singleCodec }: SdpOptions): Codec[] {
  const { strip = [], except = [], offer = [] } = operations;
  const isStripped = (codec: Codec): boolean =>
    isNamed(strip, codec) || (hasWildcard(strip) && !isNamed(except.concat(offer), codec));
  const left = codecs.filter((codec) => !isStripped(codec));
  const kept = left.every(isAuxiliary) ? codecs : left;
  const first = kept.find((codec) => !isAuxiliary(codec));
  return singleCodec ? kept.filter((codec) => codec === first || isAuxiliary(codec)) : kept;
}

/** Adds the codecs that `names` ask for, each with DTMF on its clock if the offer has DTMF at all. */
function withTranscoded(codecs: Codec[], names: string[], taken: Codec[], warnings: Set<string>): Codec[] {
  const added: Codec[] = [];
  const add = (name: string): Codec | undefined => {
    const codec = lookUp(name, [...taken, ...added], warnings);
    if (codec && ![...codecs, ...added].some((other) => sameEncoding(other, codec))) added.push(codec);
    return codec;
  };
  for (const name of names) {
    const codec = add(name);
    if (codec && codecs.some(isDtmf)) add(`telephone-event/${codec.clockRate}`);
  }
  if (!added.some(isTranscodable)) return [...codecs, ...added];
  // The recipient may send any codec that it is offered, and each must then be converted for the offerer.
  const all = [...codecs, ...added];
  return [...all.filter(isTranscodable), ...all.filter(isAuxiliary)];
}

function lookUp(name: string, taken: Codec[], warnings: Set<string>): Codec | undefined {
  const parts = name.split('/');
  if (parts.length > 3) warnings.add(`Only the name, clock rate and channels of ${quote(name)} are used.`);
  try {
    // PCMU is there because a list of DTMF alone is refused.
    const [found] = resolveCodecs([parts.slice(0, 3).join('/'), 'pcmu'], { mode: 'translator' }, taken);
    if (found && (isTranscodable(found) || isDtmf(found))) {
      const { kind: _, ...codec } = found;
      return codec;
    }
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
  }
  warnings.add(`Weir cannot transcode to ${quote(name)}, so it was not offered.`);
  return undefined;
}

/** Renumbers each codec whose payload type already means another to the recipient (RFC 3264 §8.3.2). */
function withoutClashes(codecs: Codec[], inUse: Codec[]): Codec[] {
  const taken = [...codecs, ...inUse].map(({ payloadType }) => payloadType);
  const renumbered = new Map<number, number>();
  for (const codec of codecs) {
    if (!inUse.some((other) => other.payloadType === codec.payloadType && !sameEncoding(other, codec)))
      continue;
    const payloadType = freePayloadType(taken);
    taken.push(payloadType);
    renumbered.set(codec.payloadType, payloadType);
  }
  if (renumbered.size === 0) return codecs;
  const numberFor = (payloadType: number): number => renumbered.get(payloadType) ?? payloadType;
  return codecs.map((codec) => ({
    ...codec,
    payloadType: numberFor(codec.payloadType),
    fmtp: codec.fmtp?.replace(/\bapt=(\d+)/i, (_, apt) => `apt=${numberFor(Number(apt))}`),
  }));
}

function matches(name: string, codec: Codec): boolean {
  return isNamed([name], codec);
}

/** A name is a payload type, or the start of `name/rate/channels`. */
function isNamed(names: string[], codec: Codec): boolean {
  if (names.length === 0) return false;
  const { payloadType, clockRate } = codec;
  const [own, encoding] = [nameOf(codec), encodingOf(codec)];
  const spellings = [String(payloadType), own, `${own}/${clockRate}`, encoding];
  return names.some(
    (name) => spellings.includes(name) || (name.length > encoding.length && name.startsWith(`${encoding}/`)),
  );
}

function hasWildcard(names: string[]): boolean {
  return names.some((name) => WILDCARDS.includes(name));
}

function encodingOf(codec: Codec): string {
  return `${nameOf(codec)}/${codec.clockRate}/${channelsOf(codec)}`;
}

function isTranscodable(codec: Codec): boolean {
  return canTranscode({ codec: nameOf(codec), clockRate: codec.clockRate, channels: channelsOf(codec) });
}

function isDtmf(codec: Codec): boolean {
  return nameOf(codec) === 'telephone-event';
}

function repairs(rtx: Codec, codec: Codec): boolean {
  return keptFormatOf(rtx).parameters.apt === String(codec.payloadType);
}
