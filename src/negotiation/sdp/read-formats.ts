import { type Block, invalid } from './lines.ts';
import type { Media } from './model.ts';
import { readCodecs, readExtensions } from './read-media.ts';
import { readFeedback } from './read-rtcp.ts';

type Formats = Pick<Media, 'codecs' | 'feedback' | 'minimumInterval' | 'extensions'>;

const ATTRIBUTES = ['rtpmap', 'fmtp', 'rtcp-fb', 'extmap'];
const MAX_PARAMETERS = 48;
/** The most formats in the m-lines that are unlike any before them. */
const MAX_DISTINCT = 640;
/**
 * The most of each thing in all m-lines together. The work of answering and storing grows with these counts, and
 * terse lines could name far more in the same bytes. They are above what a browser can fit in a request.
 */
const LIMITS = {
  formats: 2560,
  'format parameters': 5120,
  'kinds of feedback': 7680,
  'header extensions': 3072,
  'characters in header extensions': 200_000,
};

type Counts = typeof LIMITS;

/** Reads the formats of one SDP's m-lines, within its limits. Lines that say the same share one result. */
export class FormatReader {
  readonly #known = new Map<string, { formats: Formats; counts: Counts }>();
  readonly #left = { ...LIMITS };
  #distinct = 0;

  constructor(private readonly session: Block) {}

  /** `types` are the payload types on the m= line, and `profile` is its kind and protocol. */
  read(block: Block, profile: string, types: string[]): Formats {
    let key = `${profile} ${types.join(' ')}`;
    for (const name of ATTRIBUTES)
      key += `\n\n${block
        .all(name)
        .map(({ value }) => value)
        .join('\n')}`;
    const known = this.#known.get(key) ?? this.#readNew(block, types);
    this.#known.set(key, known);
    for (const name of Object.keys(LIMITS) as (keyof Counts)[]) {
      this.#left[name] -= known.counts[name];
      if (this.#left[name] < 0) throw tooMany(block, LIMITS[name], name);
    }
    return known.formats;
  }

  #readNew(block: Block, types: string[]): { formats: Formats; counts: Counts } {
    const codecs = readCodecs(block, types);
    this.#distinct += codecs.length;
    if (this.#distinct > MAX_DISTINCT)
      throw tooMany(block, MAX_DISTINCT, 'formats, not counting repeated m-lines');
    const parameters = codecs.map(({ fmtp }) => fmtp?.split(';', MAX_PARAMETERS + 1).length ?? 0);
    if (parameters.some((count) => count > MAX_PARAMETERS))
      throw invalid(block.head, `an a=fmtp has more than ${MAX_PARAMETERS} parameters`);
    const { feedback, minimumInterval } = readFeedback(block, codecs);
    const extensions = readExtensions(block, this.session.once(readExtensions));
    const counts = {
      formats: codecs.length,
      'format parameters': sum(parameters),
      'kinds of feedback': sum(feedback.map(({ target }) => (target === '*' ? codecs.length : 1))),
      'header extensions': extensions.length,
      'characters in header extensions': sum(
        extensions.map(({ uri, attributes = '' }) => uri.length + attributes.length),
      ),
    };
    return { formats: { codecs, feedback, minimumInterval, extensions }, counts };
  }
}

function sum(numbers: number[]): number {
  return numbers.reduce((total, each) => total + each, 0);
}

function tooMany({ head }: Block, limit: number, what: string): Error {
  return invalid(head, `the m-lines up to here have more than ${limit} ${what}`);
}
