import { canTranscode } from '../../audio/format.ts';
import { equivalentFormat } from '../../leg/formats.ts';
import type { NegotiationContext } from '../context.ts';
import type { Codec, Media } from '../sdp/model.ts';
import { formatOf, isAuxiliary, roomRank } from './codecs.ts';

/**
 * Orders the codecs of Weir's answer. An endpoint sends the first of them (RFC 3264 §7), so that one must be
 * of use to the room. The room's `codecs` option decides if it is set. Otherwise audio codecs are ranked by
 * how many of the other legs could be sent them, and then by whether Weir can transcode them for a leg that
 * joins later. The offer's order breaks ties.
 */
export function orderCodecs(kind: Media['kind'], codecs: Codec[], context: NegotiationContext): Codec[] {
  if (!context.codecs && (kind !== 'audio' || context.isRelayed)) return codecs;
  const listeners = context.others.flatMap(({ leg }) =>
    leg.sections.filter((section) => section.kind === kind && section.send),
  );
  const rank = (codec: Codec): number => {
    if (context.codecs) return roomRank(codec, context.codecs);
    const format = formatOf(codec);
    const transcodable = canTranscode(format);
    const unreached = listeners.filter(
      ({ formats }) =>
        !(transcodable && formats.some(canTranscode)) && !equivalentFormat(format, [], formats),
    );
    return 2 * unreached.length + (transcodable ? 0 : 1);
  };
  const ranked = codecs
    .filter((codec) => !isAuxiliary(codec))
    .map((codec) => ({ codec, rank: rank(codec) }))
    .sort((a, b) => a.rank - b.rank);
  // RTX, comfort noise and DTMF keep their positions.
  return codecs.map((codec) => (isAuxiliary(codec) ? codec : (ranked.shift()?.codec ?? codec)));
}
