import { Refusal } from '../../../base/refusal.ts';
import { isAuxiliary, nameOf } from '../../../negotiation/media/codecs.ts';
import {
  type Codec,
  isLive,
  isRtp,
  type LocalDescription,
  type RemoteDescription,
  type RemoteMedia,
  reject,
  reverse,
} from '../../../negotiation/sdp/model.ts';
import { EXTENSION_URI } from '../../../wire/extensions.ts';
import type { SdpOptions } from '../protocol/options.ts';
import { codecsToAnswer, counterpartOf } from './codecs.ts';

/** An answer on its way back to the offerer. */
export interface RelayedAnswer {
  offer: RemoteDescription;
  offerOptions: SdpOptions;
  answer: RemoteDescription;
  options: SdpOptions;
}

/** Weir writes or reads these itself on each leg, so the offerer may use them whatever the answerer says. */
const PER_LEG_EXTENSIONS = new Set<string>([
  EXTENSION_URI.mid,
  EXTENSION_URI.transportSequence,
  EXTENSION_URI.absSendTime,
]);

/** Returns the answer as the answerer's leg is to take it. */
export function completeAnswer({ offer, offerOptions, answer }: RelayedAnswer): RemoteDescription {
  // Some phones leave out the m-lines that they do not want, in place of giving them port zero.
  const missing = offer.lines
    .slice(answer.lines.length)
    .map((line) => (isLive(line) ? reject(line, 'the answerer left the line out') : line));
  const lines = answer.lines.map((line) =>
    isLive(line) && line.kind === 'audio' ? { ...line, ptime: offerOptions.ptime ?? line.ptime } : line,
  );
  return { ...answer, lines: [...lines, ...missing] };
}

/**
 * Narrows the offer to what the answerer accepted of it. Weir's answer to the result is then the answerer's
 * choice of m-lines, codecs and directions. `accepted` is Weir's side of the answerer's leg.
 */
export function narrowOffer(relayed: RelayedAnswer, accepted: LocalDescription): RemoteDescription {
  const { offer, offerOptions, options } = relayed;
  const lines = offer.lines.map((line, index) => {
    const answered = accepted.lines[index];
    if (!isLive(line)) return line;
    if (!isLive(answered)) return reject(line, 'the answerer declined the line');
    // What Weir does towards the answerer is what the offerer does towards Weir.
    const direction = reverse(reverse(answered.direction), line.direction);
    const written = relayed.answer.lines[index];
    if (!isRtp(line))
      return line.opaque && isLive(written) ? { ...line, direction, opaque: written.opaque } : line;
    const codecs = codecsToAnswer(line.codecs, answered.codecs, offerOptions, options);
    if (codecs.every(isAuxiliary)) return reject(line, 'the answerer took no codec of the line');
    return {
      ...line,
      codecs,
      direction,
      ptime: line.kind === 'audio' ? (offerOptions.ptimeReverse ?? line.ptime) : line.ptime,
      extensions: line.extensions.filter(
        ({ uri }) => PER_LEG_EXTENSIONS.has(uri) || answered.extensions.some((other) => other.uri === uri),
      ),
    };
  });
  if (!lines.some(isLive)) throw new Refusal('invalid', 'The answer has no codec that the offerer can take.');
  return { ...offer, lines };
}

/**
 * Puts the answerer's format parameters and packet duration into Weir's answer to the offerer. They say what
 * the answerer wants to receive, and it is the answerer that receives the offerer's packets.
 */
export function withAnswerersWishes(own: LocalDescription, relayed: RelayedAnswer): LocalDescription {
  const { ptime, ptimeReverse } = relayed.offerOptions;
  const lines = own.lines.map((line, index) => {
    const answered = relayed.answer.lines[index];
    if (!isLive(line) || !isLive(answered)) return line;
    // With either option, Weir repacketises, and each party is told the duration of its own side.
    const keepsPtime = line.kind === 'audio' && (ptime ?? ptimeReverse) !== undefined;
    const codecs = line.codecs.map((codec) => withParametersOf(answered, codec));
    return { ...line, codecs, ptime: keepsPtime ? line.ptime : answered.ptime };
  });
  return { ...own, lines };
}

function withParametersOf(answered: RemoteMedia, codec: Codec): Codec {
  // The parameter of an RTX format is a payload type, which is the offerer's own.
  const counterpart = nameOf(codec) === 'rtx' ? undefined : counterpartOf(codec, answered.codecs);
  return counterpart ? { ...codec, fmtp: counterpart.fmtp } : codec;
}
