import { decode, encode } from 'bencodec';
import { Refusal } from '../../../base/refusal.ts';

export type Value = string | number | boolean | null | undefined | Value[] | Dictionary;
export interface Dictionary {
  [key: string]: Value;
}

/** One datagram of the ng protocol: a cookie, a space, and a dictionary in bencode or JSON. */
export interface Message {
  /** Matches a reply to its request. Each character stands for one byte. */
  cookie: string;
  body: Buffer;
}

const MAX_COOKIE_BYTES = 256;
/** How deeply lists and dictionaries may nest. The deepest key of the protocol needs five levels. */
export const MAX_DEPTH = 8;
/** The largest payload of a UDP datagram over IPv4. */
const MAX_DATAGRAM = 65_507;

const code = (character: string): number => character.charCodeAt(0);
const BRACE = code('{');
const COLON = code(':');
const ZERO = code('0');
const NINE = code('9');
const DICTIONARY = code('d');
const LIST = code('l');
const INTEGER = code('i');
const END = code('e');

/** Returns undefined for a datagram that has no cookie, and so cannot be answered. */
export function splitMessage(datagram: Buffer): Message | undefined {
  const space = datagram.indexOf(' ');
  if (space < 1 || space > MAX_COOKIE_BYTES) return undefined;
  return { cookie: datagram.toString('latin1', 0, space), body: datagram.subarray(space + 1) };
}

/** Decodes a request's dictionary, or throws a `Refusal`. */
export function decodeBody(body: Buffer): Dictionary {
  try {
    if (body[0] === BRACE) return JSON.parse(body.toString());
    if (body[0] !== DICTIONARY) throw new Error('it is not a dictionary in bencode or JSON');
    endOfValue(body, 0, 1);
    return decode(body, { stringify: true }) as Dictionary;
  } catch (error) {
    throw new Refusal('invalid', `The request cannot be decoded: ${(error as Error).message}.`);
  }
}

/** Encodes a reply in the format of its request. */
export function encodeReply(request: Message, reply: Dictionary): Buffer {
  const body = request.body[0] === BRACE ? Buffer.from(JSON.stringify(reply)) : (encode(reply) as Buffer);
  const datagram = Buffer.concat([Buffer.from(`${request.cookie} `, 'latin1'), body]);
  if (datagram.length <= MAX_DATAGRAM) return datagram;
  return encodeReply(request, { result: 'error', 'error-reason': 'The reply does not fit in a datagram.' });
}

/**
 * Checks the framing of the bencode value at `start`, and returns its end. The library trusts its input: it
 * recurses without limit, and allocates whatever length a string claims.
 */
function endOfValue(body: Buffer, start: number, depth: number): number {
  const type = body[start];
  if (type === INTEGER) return endOfInteger(body, start);
  if (type !== DICTIONARY && type !== LIST) return endOfString(body, start);
  if (depth > MAX_DEPTH) throw new Error(`it is nested more than ${MAX_DEPTH} deep`);
  let at = start + 1;
  while (body[at] !== END) at = endOfValue(body, type === LIST ? at : endOfString(body, at), depth + 1);
  return at + 1;
}

function endOfInteger(body: Buffer, start: number): number {
  const [integer] = /^i-?\d{1,15}e/.exec(body.toString('latin1', start, start + 18)) ?? [];
  if (!integer) throw new Error(`byte ${start} begins a malformed integer`);
  return start + integer.length;
}

function endOfString(body: Buffer, start: number): number {
  let length = 0;
  let at = start;
  for (; isDigit(body[at]); at++) length = 10 * length + (body[at] as number) - ZERO;
  if (at + length >= body.length) throw new Error('it is cut short');
  if (at === start || body[at] !== COLON) throw new Error(`byte ${start} does not begin a string`);
  return at + 1 + length;
}

function isDigit(byte: number | undefined): boolean {
  return byte !== undefined && byte >= ZERO && byte <= NINE;
}
