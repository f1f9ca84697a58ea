import type { KeyWithMki, SrtpSuite } from '../../transport/description.ts';
import { masterBytes } from '../../transport/srtp/suites.ts';
import { aboutLine, type Block, isOneOf, type Line, words } from './lines.ts';
import type { Crypto, RemoteMedia } from './model.ts';

/** The SDES suites that Weir accepts, in its order of preference. */
export const SUITES: readonly SrtpSuite[] = [
  'AEAD_AES_128_GCM',
  'AEAD_AES_256_GCM',
  'AES_CM_128_HMAC_SHA1_80',
  'AES_256_CM_HMAC_SHA1_80',
  'AES_CM_128_HMAC_SHA1_32',
  'AES_256_CM_HMAC_SHA1_32',
];

/** The suites that Weir offers, in the order of their tags. Each adds about 100 bytes to an INVITE. */
export const OFFERED_SUITES: readonly SrtpSuite[] = [
  'AEAD_AES_128_GCM',
  'AES_CM_128_HMAC_SHA1_80',
  'AES_CM_128_HMAC_SHA1_32',
  'AES_256_CM_HMAC_SHA1_80',
  'AEAD_AES_256_GCM',
];

const MAX_LINES = 64;
const MAX_KEYS = 8;
/** RFC 4568 §6.1. */
const MAX_MKI_BYTES = 128;
/** A key and salt, an optional lifetime, and an optional MKI with its length. */
const INLINE = /^inline:([A-Za-z0-9+/]+={0,2})(?:\|(?:(?:2\^)?\d+)?)?(?:\|(\d{1,309}):(\d{1,3}))?$/i;

/** Reads `a=crypto` (RFC 4568). A line with anything that Weir does not support is skipped (§7.1.2). */
export function readCrypto(block: Block): Pick<RemoteMedia, 'crypto' | 'cryptoProblem'> {
  const crypto: Crypto[] = [];
  let cryptoProblem: string | undefined;
  for (const line of block.all('crypto').slice(0, MAX_LINES)) {
    const result = readCryptoLine(line);
    if (typeof result === 'string') cryptoProblem ??= aboutLine(line, result);
    else crypto.push(result);
  }
  return { crypto, cryptoProblem };
}

function readCryptoLine(line: Line): Crypto | string {
  const [tag = '', written = '', keyList = '', ...parameters] = words(line.value);
  const name = written.toUpperCase();
  // Some phones and PBXs name the AES-256 suites as the drafts of RFC 6188 did.
  const suite = name.replace('AES_CM_256_', 'AES_256_CM_');
  if (!/^\d{1,9}$/.test(tag)) return 'the tag must be a number';
  if (!isOneOf(SUITES, suite)) return `the suite must be one of ${SUITES.join(', ')}`;
  // A leading dash marks a parameter as optional (§6.3.7).
  if (!parameters.every((parameter) => /^(-|WSH=\d+$|KDR=0$|FEC_ORDER=FEC_SRTP$)/i.test(parameter))) {
    return 'a session parameter is not supported';
  }
  const keys = readKeys(keyList, masterBytes(suite));
  if (typeof keys === 'string') return keys;
  const [{ key, mki }] = keys;
  return {
    tag: Number(tag),
    suite,
    key,
    ...(mki && { mkiKeys: keys }),
    ...(name !== suite && { spelling: name }),
  };
}

/** Reads a line's master keys, or returns what is wrong with them. A key without an MKI gets an empty one. */
function readKeys(list: string, bytes: number): [KeyWithMki, ...KeyWithMki[]] | string {
  const entries = list.replace(/;$/, '').split(';');
  if (entries.length > MAX_KEYS) return `a line may have ${MAX_KEYS} keys`;
  const keys: KeyWithMki[] = [];
  for (const entry of entries) {
    const [, encoded = '', value, length = '0'] = INLINE.exec(entry) ?? [];
    const key = Buffer.from(encoded, 'base64');
    if (key.length !== bytes) return `expected inline:<${bytes} bytes in base64>`;
    const digits = 2 * Number(length);
    const mki = value === undefined ? '' : BigInt(value).toString(16).padStart(digits, '0');
    if (mki.length !== digits || digits > 2 * MAX_MKI_BYTES) {
      return `an MKI must fit its length, of 1 to ${MAX_MKI_BYTES} bytes`;
    }
    if (keys.some((other) => other.mki === mki || other.mki.length !== mki.length)) {
      return 'multiple keys need different MKIs of one length';
    }
    keys.push({ key: key.toString('base64'), mki });
  }
  return keys as [KeyWithMki, ...KeyWithMki[]];
}
