import { Refusal } from '../../base/refusal.ts';

/** One line of SDP, with its number so that a refusal can name it. */
export interface Line {
  number: number;
  text: string;
  /** In lower case: an attribute's name, or the type letter and "=" for any other line. */
  name: string;
  value: string;
}

/** The lines of the session or of one m-line, by name. */
export class Block {
  /** The lines after the head, in the order in which they were written. */
  readonly lines: Line[] = [];

  readonly #byName = new Map<string, Line[]>();

  readonly #readings = new Map<unknown, unknown>();

  constructor(readonly head: Line) {}

  /**
   * Returns `read(this)`, computed once. Many m-lines may inherit one result, and the work must stay linear
   * in the SDP's size.
   */
  once<T>(read: (block: Block) => T): T {
    if (!this.#readings.has(read)) this.#readings.set(read, read(this));
    return this.#readings.get(read) as T;
  }

  add(line: Line): void {
    this.lines.push(line);
    const lines = this.#byName.get(line.name);
    if (lines) lines.push(line);
    else this.#byName.set(line.name, [line]);
  }

  all(name: string): Line[] {
    return this.#byName.get(name) ?? [];
  }

  first(name: string): Line | undefined {
    return this.#byName.get(name)?.[0];
  }

  has(name: string): boolean {
    return this.#byName.has(name);
  }
}

const MAX_MEDIA_LINES = 256;
/** These bound the work of reading. The largest offer that fits in a request has about 8,000 lines. */
const MAX_LINES = 12_000;
const MAX_LINE_LENGTH = 20_000;
const MAX_WORDS = 50_000;
const SECRET = new Set(['crypto', 'ice-pwd']);

export function splitBlocks(sdp: string): { session: Block; media: Block[] } {
  const lines = splitLines(sdp);
  const first = lines.shift();
  if (!first) throw new Refusal('invalid', 'sdp is empty');
  if (first.name !== 'v=' || first.value !== '0') throw invalid(first, 'SDP must begin with v=0');
  const session = new Block(first);
  const media: Block[] = [];
  for (const line of lines) {
    if (line.name === 'v=') throw invalid(line, 'a second session description begins here');
    if (line.name === 'm=') media.push(new Block(line));
    else (media.at(-1) ?? session).add(line);
    if (media.length > MAX_MEDIA_LINES) throw invalid(line, `more than ${MAX_MEDIA_LINES} m-lines`);
  }
  return { session, media };
}

function splitLines(sdp: string): Line[] {
  const lines: Line[] = [];
  const raws = sdp.split(/\r\n|\n|\r/, MAX_LINES + 2);
  if (raws.length > MAX_LINES + 1) throw new Refusal('invalid', `sdp has more than ${MAX_LINES} lines`);
  if (hasTooManyWords(sdp))
    throw new Refusal('invalid', `sdp has more than ${MAX_WORDS} words and list items`);
  let number = 0;
  for (const raw of raws) {
    number++;
    if (raw.length > MAX_LINE_LENGTH) {
      throw new Refusal('invalid', `SDP line ${number} has more than ${MAX_LINE_LENGTH} characters`);
    }
    // `trim` also removes a byte-order mark.
    const text = raw.trim();
    const line = readTidyAttribute(number, text) ?? readAnyLine(number, text);
    if (line) lines.push(line);
  }
  return lines;
}

function hasTooManyWords(text: string): boolean {
  const word = /[^\s,;]+/g;
  for (let count = 0; count <= MAX_WORDS; count++) if (!word.test(text)) return false;
  return true;
}

/** Nearly every line is an attribute that is spelt as RFC 8866 says, and these are read with less work. */
function readTidyAttribute(number: number, text: string): Line | undefined {
  if (!/^a=[a-z-]+:\S/.test(text)) return undefined;
  const colon = text.indexOf(':');
  return { number, text, name: text.slice(2, colon), value: text.slice(colon + 1) };
}

/** Returns undefined for a line of control characters alone: C strings and DOS files end in one. */
function readAnyLine(number: number, text: string): Line | undefined {
  const [, type, body = ''] = /^([a-z])\s*=(.*)$/is.exec(text) ?? [];
  const line = { number, text, name: `${type?.toLowerCase()}=`, value: body.trim() };
  if (!type) {
    if (/^\p{Cc}*$/u.test(text)) return undefined;
    throw invalid(line, text.includes('\0') ? 'expected UTF-8, not UTF-16' : 'expected <letter>=<value>');
  }
  if (line.name !== 'a=') return line;
  const [, name = '', value = ''] = /^([^:\s]*)\s*:?(.*)$/s.exec(line.value) ?? [];
  return { number, text, name: name.toLowerCase().replaceAll('=', '?'), value: value.trim() };
}

export function aboutLine(line: Line, problem: string): string {
  const text = SECRET.has(line.name) ? `a=${line.name}` : line.text.slice(0, 80);
  return `SDP line ${line.number} (${JSON.stringify(text)}): ${problem}`;
}

export function invalid(line: Line, problem: string): Refusal {
  return new Refusal('invalid', aboutLine(line, problem));
}

export function words(text: string): string[] {
  return text.match(/\S+/g) ?? [];
}

/** Splits a line's value into its first word and the rest, whose words are then one space apart. */
export function firstAndRest(value: string): [first: string, rest: string] {
  // Only untidy spacing needs the words to be taken apart.
  const tidy = /[^\S ]| {2}/.test(value) ? words(value).join(' ') : value;
  const space = tidy.indexOf(' ');
  return space < 0 ? [tidy, ''] : [tidy.slice(0, space), tidy.slice(space + 1)];
}

export function integer(line: Line, text: string | undefined, what: string, max: number): number {
  if (text === undefined || !/^\d{1,15}$/.test(text) || Number(text) > max) {
    throw invalid(line, `${what} must be a number from 0 to ${max}`);
  }
  return Number(text);
}

/**
 * Checks text that Weir will repeat in its own SDP. It must be printable ASCII, so that no parser sees a
 * line break in it.
 */
export function printable(line: Line, text: string): string {
  if (!/^[ -~]*$/.test(text)) throw invalid(line, 'only printable ASCII is allowed here');
  return text;
}

export function isOneOf<T extends string>(choices: readonly T[], text: string | undefined): text is T {
  return choices.includes(text as T);
}
