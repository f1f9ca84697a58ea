import type { DtlsDescription } from '../description.ts';

/** The accepted hash functions, strongest first. MD2 and MD5 are forbidden (RFC 8122 §5). */
const HASHES = ['sha-512', 'sha-384', 'sha-256', 'sha-224', 'sha-1'];

export interface Fingerprints {
  /** OpenSSL's name for the hash function. */
  hash: string;
  /** The peer's certificate must match one of these. */
  digests: Buffer[];
}

/**
 * Picks the fingerprints that use the strongest hash, so that a forged match for a weak one is of no use (RFC
 * 8122 §5.1).
 */
export function fingerprintsToCheck(signalled: DtlsDescription['fingerprints']): Fingerprints | undefined {
  const strongest = HASHES.find((name) => signalled.some(({ hash }) => hash === name));
  if (!strongest) return undefined;
  const digests = signalled
    .filter(({ hash }) => hash === strongest)
    .map(({ value }) => Buffer.from(value.replaceAll(':', ''), 'hex'));
  return { hash: strongest.replace('-', ''), digests };
}
