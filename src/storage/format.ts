import { createCipheriv, createDecipheriv, createHmac, hash, randomBytes, scryptSync } from 'node:crypto';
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

interface SecretKey {
  /** A public name for the key. A record's header has it, to distinguish a wrong secret from damage. */
  id: string;
  key: Buffer;
}

/** Writes and reads records, as docs/state.md lays them out. With a secret, they are encrypted. */
export class RecordFormat {
  /** Records are written under the first key, and read under any. */
  private readonly keys: SecretKey[];

  constructor(secret?: string, fallback?: string) {
    this.keys = [secret, fallback].flatMap((text) => {
      if (text === undefined) return [];
      const key = scryptSync(text, 'weir state 1', 32);
      return { id: `aes-256-gcm:${sha256(key).slice(0, 16)}`, key };
    });
  }

  /**
   * Derives a key for `purpose` from each secret, the main one first. Servers with the same secret derive the
   * same.
   */
  derive(purpose: string): Buffer[] {
    return this.keys.map(({ key }) => createHmac('sha256', key).update(purpose).digest());
  }

  /** The public names of the secrets, in the same order. */
  get keyIds(): string[] {
    return this.keys.map(({ id }) => id);
  }

  write(key: string, record: StoredRecord): string {
    const [secret] = this.keys;
    const json = JSON.stringify({ key, ...record });
    const rest = `${secret?.id ?? CLEAR}\n${secret ? encrypt(secret.key, json) : json}\n`;
    return `weir-state ${VERSION} ${sha256(rest)} ${rest}`;
  }

  /**
   * Returns undefined if the record is damaged. Throws if it has a newer format, or is under an unknown
   * secret.
   */
  read(key: string, text: string): StoredRecord | undefined {
    const parts = split(text);
    if (!parts) return undefined;
    if (!this.knows(parts.protection)) {
      throw new StateError('holds records that are encrypted under another secret. Nothing was changed.');
    }
    const secret = this.keys.find(({ id }) => id === parts.protection);
    try {
      const {
        key: named,
        savedAt,
        value,
      } = JSON.parse(secret ? decrypt(secret.key, parts.body) : parts.body);
      return named === key ? { savedAt, value } : undefined;
    } catch {
      return undefined;
    }
  }

  /** If an intact record is under a secret that this server lacks, returns that secret's name. */
  foreignKeyId(text: string): string | undefined {
    const protection = split(text)?.protection;
    return protection === undefined || this.knows(protection) ? undefined : protection;
  }

  /** Whether a record is under the fallback secret, and so must be written again before that is dropped. */
  usesFallback(text: string): boolean {
    return this.keys.length > 1 && split(text)?.protection !== this.keys[0]?.id;
  }

  private knows(protection: string): boolean {
    return this.keys.length === 0 ? protection === CLEAR : this.keyIds.includes(protection);
  }
}

/** Checks a record's version and checksum. Returns undefined if it is damaged. */
function split(text: string): { protection: string; body: string } | undefined {
  const version = Number(/^weir-state (\d+) /.exec(text)?.[1]);
  if (version > VERSION) {
    throw new StateError(
      `holds records of format ${version}, and this version of Weir reads only format ${VERSION}. Nothing was changed.`,
    );
  }
  const [, checksum, rest = '', protection = '', body = ''] =
    /^weir-state 1 (\w+) ((\S+)\n([^\n]*)\n)$/.exec(text) ?? [];
  return checksum === sha256(rest) ? { protection, body } : undefined;
}

function sha256(data: string | Buffer): string {
  return hash('sha256', data, 'hex');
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
