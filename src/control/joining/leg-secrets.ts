import { createHash, createHmac, randomBytes } from 'node:crypto';

export type Way = 'whip' | 'whep' | 'join';

/** The length of each half of a secret, in base64url. */
const HALF = 24;

/** Makes a guest's secret. Its first half is random, and the second ties it to the token that admitted the guest. */
export function newSecret(token = ''): string {
  const random = randomBytes(HALF).toString('base64url').slice(0, HALF);
  return random + tie(random, token);
}

/** Anyone can make a secret for any token, so this proves something only of a secret whose leg exists. */
export function wasMadeFor(secret: string, token: string): boolean {
  return secret.slice(HALF) === tie(secret.slice(0, HALF), token);
}

/**
 * Derives the id of a guest's leg by hashing a secret that only the guest has. The whole room may then know
 * the id, only the guest can prove that the leg is its own, and the server has nothing to store.
 */
export function legIdOf(way: Way, secret: string): string {
  return `${way}-${createHash('sha256').update(secret).digest('hex').slice(0, 32)}`;
}

function tie(random: string, token: string): string {
  return createHmac('sha256', random).update(token).digest('base64url').slice(0, HALF);
}
