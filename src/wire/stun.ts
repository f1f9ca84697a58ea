import { createHmac, timingSafeEqual } from 'node:crypto';
import { crc32 } from 'node:zlib';
import {
  attribute,
  attributeName,
  readAttribute,
  type StunAttributes,
  word,
  writeAttributes,
} from './stun-attributes.ts';

export { STUN_ERROR } from './stun-attributes.ts';

export const STUN_BINDING = 1;

/** The message classes, indexed by the value of the header's two class bits (RFC 8489 §5). */
const CLASSES = ['request', 'indication', 'success', 'error'] as const;
const HEADER = 20;
const MAGIC_COOKIE = 0x2112_a442;
const MESSAGE_INTEGRITY = 0x0008;
const HMAC_LENGTH = 20;
const FINGERPRINT = 0x8028;
const FINGERPRINT_XOR = 0x5354_554e;
const FIRST_OPTIONAL_TYPE = 0x8000;

export interface StunMessage extends StunAttributes {
  class: (typeof CLASSES)[number];
  method: number;
  /** The 12 bytes that match a response to its request. */
  transactionId: Buffer;
}

export interface ReceivedStun extends StunMessage {
  /**
   * The comprehension-required attribute types that Weir does not know. A request that has any must be
   * answered with error 420.
   */
  notUnderstood: number[];
  /** Whether the message had a FINGERPRINT, as ICE requires. A message with a wrong one does not parse. */
  fingerprinted: boolean;
  /** The MESSAGE-INTEGRITY value and the bytes that it covers. {@link verifyStun} checks it. */
  integrity?: { hmac: Buffer; covered: Buffer };
}

/**
 * Parses a STUN message, or returns undefined if `datagram` is not exactly one well-formed message. The
 * result holds copies, so the caller may reuse `datagram`.
 */
export function parseStun(datagram: Buffer): ReceivedStun | undefined {
  if (datagram.length < HEADER || datagram.length % 4 !== 0) return undefined;
  const type = datagram.readUInt16BE(0);
  if (type >> 14 !== 0 || datagram.readUInt32BE(4) !== MAGIC_COOKIE) return undefined;
  if (HEADER + datagram.readUInt16BE(2) !== datagram.length) return undefined;

  const bytes = Buffer.from(datagram);
  const message: ReceivedStun = {
    class: CLASSES[((type >> 7) & 2) | ((type >> 4) & 1)] as StunMessage['class'],
    method: ((type >> 2) & 0xf80) | ((type >> 1) & 0x70) | (type & 0x0f),
    transactionId: bytes.subarray(8, HEADER),
    notUnderstood: [],
    fingerprinted: false,
  };
  for (let at = HEADER; at < bytes.length; ) {
    const end = at + 4 + bytes.readUInt16BE(at + 2);
    if (end > bytes.length || !addAttribute(message, bytes, at, end)) return undefined;
    at = (end + 3) & ~3;
  }
  return message;
}

/** Adds the attribute at `bytes[at, end)` to `message`. Returns false if it makes the message malformed. */
function addAttribute(message: ReceivedStun, bytes: Buffer, at: number, end: number): boolean {
  const type = bytes.readUInt16BE(at);
  const value = bytes.subarray(at + 4, end);
  if (type === FINGERPRINT) {
    message.fingerprinted = true;
    return end === bytes.length && value.equals(fingerprintOf(bytes.subarray(0, at)));
  }
  // Attributes after MESSAGE-INTEGRITY are ignored, because anyone could have added them (RFC 8489 §9).
  if (message.integrity) return true;
  if (type === MESSAGE_INTEGRITY) {
    message.integrity = { hmac: value, covered: bytes.subarray(0, at) };
    return value.length === HMAC_LENGTH;
  }
  const name = attributeName(type);
  if (name) return readAttribute(message, name, value, bytes.subarray(4, HEADER));
  if (type < FIRST_OPTIONAL_TYPE && !message.notUnderstood.includes(type)) message.notUnderstood.push(type);
  return true;
}

/** Whether `message` was signed with the short-term credential `password`. False if it is unsigned. */
export function verifyStun({ integrity }: ReceivedStun, password: string): boolean {
  return integrity !== undefined && timingSafeEqual(integrity.hmac, hmacOf(integrity.covered, password));
}

/** Serialises a message. It adds MESSAGE-INTEGRITY if `password` is given, and always adds a FINGERPRINT. */
export function writeStun(message: StunMessage, password?: string): Buffer {
  const { method } = message;
  const kind = CLASSES.indexOf(message.class);
  const type =
    ((method & 0xf80) << 2) |
    ((method & 0x70) << 1) |
    (method & 0x0f) |
    ((kind & 2) << 7) |
    ((kind & 1) << 4);
  const header = Buffer.concat([word(type << 16), word(MAGIC_COOKIE), message.transactionId], HEADER);

  let bytes = Buffer.concat([header, ...writeAttributes(message, header.subarray(4))]);
  if (password !== undefined)
    bytes = Buffer.concat([bytes, attribute(MESSAGE_INTEGRITY, hmacOf(bytes, password))]);
  bytes = withLengthIncluding(bytes, 4);
  return Buffer.concat([bytes, attribute(FINGERPRINT, fingerprintOf(bytes))]);
}

function hmacOf(covered: Buffer, password: string): Buffer {
  return createHmac('sha1', password).update(withLengthIncluding(covered, HMAC_LENGTH)).digest();
}

function fingerprintOf(covered: Buffer): Buffer {
  return word(crc32(covered) ^ FINGERPRINT_XOR);
}

/**
 * Copies a message and sets the copy's length field as if one more attribute followed. MESSAGE-INTEGRITY and
 * FINGERPRINT are computed over a length that already counts them (RFC 8489 §14.5, §14.7).
 */
function withLengthIncluding(start: Buffer, valueLength: number): Buffer<ArrayBuffer> {
  const bytes = Buffer.from(start);
  bytes.writeUInt16BE(bytes.length - HEADER + 4 + valueLength, 2);
  return bytes;
}
