import { hash } from 'node:crypto';
import { canTranscode } from '../../audio/format.ts';
import type { Format } from '../../leg/description.ts';
import { equivalentFormat } from '../../leg/formats.ts';
import type { Negotiation, NegotiationContext } from '../context.ts';
import type { Codec, Media } from '../sdp/model.ts';
import { formatOf, isAuxiliary, roomRank } from './codecs.ts';

/** These bound the work in a large room: the commonest lists of formats are compared with an offer's first codecs. */
const MAX_LISTS = 8;
const MAX_RANKED = 32;

/**
 * Orders the codecs of Weir's answer. An endpoint sends the first of them (RFC 3264 §7), so that one must be
 * of use to the room. The room's `codecs` option decides if it is set. Otherwise audio codecs are ranked by
 * how many of the other legs could be sent them, and then by whether Weir can transcode them for a leg that
 * joins later. The offer's order breaks ties.
 */
export function orderCodecs(kind: Media['kind'], codecs: Codec[], context: NegotiationContext): Codec[] {
  const { codecs: preferred, others } = context;
  if (!preferred && (kind !== 'audio' || context.isRelayed)) return codecs;
  const main = codecs.filter((codec) => !isAuxiliary(codec));
  if (main.length < 2) return codecs;
  const ranked = main
    .map((codec) => ({
      codec,
      rank: preferred ? roomRank(codec, preferred) : Audience.of(others).rank(codec),
    }))
    .sort((a, b) => a.rank - b.rank);
  // RTX, comfort noise and DTMF keep their positions.
  return codecs.map((codec) => (isAuxiliary(codec) ? codec : (ranked.shift()?.codec ?? codec)));
}

/** The legs that are sent audio, grouped by their formats. One serves all the m-lines of an offer. */
class Audience {
  private static readonly made = new WeakMap<readonly Negotiation[], Audience>();
  private readonly groups: { formats: readonly Format[]; legs: number }[];
  private readonly ranks = new Map<string, number>();

  static of(others: readonly Negotiation[]): Audience {
    const audience = Audience.made.get(others) ?? new Audience(others);
    Audience.made.set(others, audience);
    return audience;
  }

  private constructor(private readonly others: readonly Negotiation[]) {
    const groups = new Map<string, Audience['groups'][number]>();
    for (const { leg } of others) {
      const formats = leg.sections.find(({ kind, send }) => kind === 'audio' && send)?.formats;
      if (!formats) continue;
      const key = keyOf(formats);
      groups.set(key, { formats, legs: 1 + (groups.get(key)?.legs ?? 0) });
    }
    this.groups = [...groups.values()].sort((a, b) => b.legs - a.legs).slice(0, MAX_LISTS);
  }

  /** Lower is better. */
  rank(codec: Codec): number {
    const key = `${codec.name}/${codec.clockRate}/${codec.channels} ${codec.fmtp}`;
    const known = this.ranks.get(key);
    if (known !== undefined) return known;
    if (this.ranks.size === MAX_RANKED) return 2 * (this.others.length + 1);
    const format = formatOf(codec);
    const transcodable = canTranscode(format);
    let rank = transcodable ? 0 : 1;
    for (const { formats, legs } of this.groups) {
      const isReached = (transcodable && formats.some(canTranscode)) || equivalentFormat(format, [], formats);
      if (!isReached) rank += 2 * legs;
    }
    this.ranks.set(key, rank);
    return rank;
  }
}

const keys = new WeakMap<readonly Format[], string>();

function keyOf(formats: readonly Format[]): string {
  const key = keys.get(formats) ?? hash('sha256', JSON.stringify(formats), 'base64');
  keys.set(formats, key);
  return key;
}
