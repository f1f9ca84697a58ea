import { createHash, randomBytes } from 'node:crypto';

export function newSecret(): string {
  return randomBytes(18).toString('base64url');
}

/**
 * A guest's leg is named by the hash of a secret. So the whole room may know the id, only the guest
 * can prove that the leg is its own, and there is nothing to store.
 */
export function legIdOf(way: 'whip' | 'whep' | 'join', secret: string): string {
  return `${way}-${createHash('sha256').update(secret).digest('hex').slice(0, 32)}`;
}
