import { Refusal } from '../../../base/refusal.ts';
import { READERS } from './keys.ts';
import { type Dictionary, MAX_DEPTH, type Value } from './message.ts';
import type { Request } from './options.ts';

/** The most keys, flags and list items in one request. */
const MAX_TERMS = 256;
const LONGEST_NAME = Math.max(...[...READERS.keys()].map((name) => name.length));

/**
 * Reads a request's dictionary, or throws a `Refusal`.
 *
 * Proxies spell one option in many ways: `{codec: {strip: ["PCMU"]}}`, `{flags: ["codec-strip-PCMU"]}` and
 * `{"rtpp-flags": "codec-strip=PCMU"}` are the same. So the dictionary is first flattened to *terms*, each
 * the path to a value followed by the value, and a term is then read by the longest name that it begins with.
 */
export function readRequest({ sdp, flags, 'rtpp-flags': unparsed, ...keys }: Dictionary): Request {
  const terms: string[] = [];
  flatten(keys, [], 1, terms);
  flatten(flags, [], 2, terms);
  if (typeof unparsed === 'string') flattenText(unparsed, terms);

  const request: Request = {
    sdp: typeof sdp === 'string' ? sdp : undefined,
    options: {},
    warnings: new Set(),
  };
  for (const term of terms) readTerm(request, term);
  // A proxy that leaves its flags unparsed sends the To tag whether or not the script asked for it.
  if (unparsed !== undefined && request.command === 'delete' && !request.heedToTag) request.toTag = undefined;
  return request;
}

/** Returns a field that the request's command cannot do without. `key` is its name in the protocol. */
export function required<Type>(value: Type | undefined, key: string): Type {
  if (value === undefined) throw new Refusal('invalid', `The request has no ${key}.`);
  return value;
}

/** Quotes text from a request for use in an error or a warning, which proxies write to their logs. */
export function quote(text: string): string {
  return JSON.stringify(text.slice(0, 80));
}

function flatten(value: Value, path: string[], depth: number, terms: string[]): void {
  if (value === null || value === undefined) return;
  if (typeof value !== 'object') {
    addTerm([...path, value].join('='), terms);
  } else if (depth > MAX_DEPTH) {
    throw new Refusal('invalid', `The request is nested more than ${MAX_DEPTH} deep.`);
  } else if (Array.isArray(value)) {
    for (const item of value) flatten(item, path, depth + 1, terms);
  } else {
    for (const [key, item] of Object.entries(value)) flatten(item, [...path, key], depth + 1, terms);
  }
}

/** Flattens flags as a proxy's script writes them, such as `ICE=remove codec=[strip=[all] offer=[PCMA]]`. */
function flattenText(text: string, terms: string[]): void {
  const path: string[] = [];
  for (const [word] of text.matchAll(/[^\s[\]]+\[?|[[\]]/g)) {
    if (word === ']') path.pop();
    else if (!word.endsWith('[')) addTerm([...path.filter(Boolean), word].join('='), terms);
    else if (path.push(word.replace(/^flags=\[$|=?\[$/, '')) > MAX_DEPTH) {
      throw new Refusal('invalid', `rtpp-flags is nested more than ${MAX_DEPTH} deep.`);
    }
  }
}

function addTerm(term: string, terms: string[]): void {
  if (terms.push(term) > MAX_TERMS) {
    throw new Refusal('invalid', `The request has more than ${MAX_TERMS} keys, flags and list items.`);
  }
}

function readTerm(request: Request, term: string): void {
  const spelling = `${term.slice(0, LONGEST_NAME + 1).replace(/[ =_]/g, '-')}-`.toLowerCase();
  for (let end = spelling.length - 1; end > 0; end = spelling.lastIndexOf('-', end - 1)) {
    const reader = READERS.get(spelling.slice(0, end));
    if (!reader) continue;
    try {
      if (reader(request, term.slice(end + 1)) !== false) return;
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      throw new Refusal('invalid', `${quote(term)} is refused: ${error.message}.`);
    }
    break;
  }
  request.warnings.add(`${quote(term)} is not supported, and was ignored.`);
}
