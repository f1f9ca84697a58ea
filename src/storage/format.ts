import {
  createCipheriv,
  createDecipheriv,
  createHash,
  createHmac,
  randomBytes,
  scryptSync,
} from 'node:crypto';
import { StateError } from './store.ts';

const VERSION = 1;
const CLEAR = 'clear';
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

export interface StoredRecord {
  /** When the record was written, in ms since the epoch. */
  savedAt: number;
  value: unknown;
}

/** Writes and reads records, as docs/state.md lays them out. With a secret, they are encrypted. */
export class RecordFormat {
  private readonly key: Buffer | undefined;
  /** The header field that names the cipher and the key. It distinguishes a wrong secret from damage. */
  private readonly protection: string;

  constructor(secret?: string) {
    this.key = secret === undefined ? undefined : scryptSync(secret, 'weir state 1', 32);
    this.protection = this.key ? `aes-256-gcm:${sha256(this.key).slice(0, 16)}` : CLEAR;
  }

  /** Derives a key for `purpose`. All servers with the same secret derive the same key. */
  derive(purpose: string): Buffer {
    if (!this.key) throw new Error('There is no secret');
    return createHmac('sha256', this.key).update(purpose).digest();
  }

  write(key: string, record: StoredRecord): string {
    const json = JSON.stringify({ key, ...record });
    const rest = `${this.protection}\n${this.key ? encrypt(this.key, json) : json}\n`;
    return `weir-state ${VERSION} ${sha256(rest)} ${rest}`;
  }

  /**
   * Returns undefined if the record is damaged. Throws if it is intact but has a newer format or another
   * secret.
   */
  read(key: string, text: string): StoredRecord | undefined {
    const version = Number(/^weir-state (\d+) /.exec(text)?.[1]);
    if (version > VERSION) {
      throw new StateError(
        `holds records of format ${version}, and this version of Weir reads only format ${VERSION}. Nothing was changed.`,
      );
    }
    const [, checksum, rest = '', protection, body = ''] =
      /^weir-state 1 (\w+) ((\S+)\n([^\n]*)\n)$/.exec(text) ?? [];
    if (checksum !== sha256(rest)) return undefined;
    if (protection !== this.protection) {
      throw new StateError(
        'holds records encrypted under another secret (--state-secret). Nothing was changed.',
      );
    }
    try {
      const { key: named, savedAt, value } = JSON.parse(this.key ? decrypt(this.key, body) : body);
      return named === key ? { savedAt, value } : undefined;
    } catch {
      return undefined;
    }
  }
}

function sha256(data: string | Buffer): string {
  return createHash('sha256').update(data).digest('hex');
}

function encrypt(key: Buffer, text: string): string {
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv('aes-256-gcm', key, nonce);
  return Buffer.concat([nonce, cipher.update(text), cipher.final(), cipher.getAuthTag()]).toString('base64');
}

function decrypt(key: Buffer, body: string): string {
  const bytes = Buffer.from(body, 'base64');
  const decipher = createDecipheriv('aes-256-gcm', key, bytes.subarray(0, NONCE_BYTES));
  decipher.setAuthTag(bytes.subarray(-TAG_BYTES));
  return Buffer.concat([
    decipher.update(bytes.subarray(NONCE_BYTES, -TAG_BYTES)),
    decipher.final(),
  ]).toString();
}
