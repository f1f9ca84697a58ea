import { createHash, randomBytes } from 'node:crypto';

export function newSecret(): string {
  return randomBytes(18).toString('base64url');
}

/**
 * Derives the id of a guest's leg by hashing a secret that only the guest has. The whole room may then know
 * the id, only the guest can prove that the leg is its own, and the server has nothing to store.
 */
export function legIdOf(way: 'whip' | 'whep' | 'join', secret: string): string {
  return `${way}-${createHash('sha256').update(secret).digest('hex').slice(0, 32)}`;
}
