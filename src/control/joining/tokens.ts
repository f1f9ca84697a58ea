import { createHmac, hash, scrypt, timingSafeEqual } from 'node:crypto';
import { promisify } from 'node:util';
import { decodeJwt, errors, type JWTPayload, jwtVerify } from 'jose';
import Type, { type Static } from 'typebox';
import { LegOptionsSchema } from '../../leg/options.ts';
import { IdText } from '../schemas.ts';
import type { AccessSettings } from '../settings/access.ts';
import { findFault } from '../validation.ts';
import { type Permission, PermissionSchema } from './protocol.ts';

/** How far ahead an application's clock may be when it sets `nbf`, in seconds. */
const CLOCK_TOLERANCE = 30;

/** What a join token lets its holder do. */
export interface Grant {
  room: string;
  allow: Permission[];
  /** The holder's display name. If it is present, the holder cannot choose another. */
  name?: string;
  /**
   * Who the holder is. A token that does not say gets a digest of itself, so that it can be banned all the
   * same.
   */
  sub?: string;
  /** In ms since the epoch. */
  expires: number;
}

const { name, sub } = LegOptionsSchema.properties;

/** The claims that a token shares with the request that mints one. */
export const GRANT_FIELDS = {
  allow: Type.Array(PermissionSchema, { minItems: 1, maxItems: 8, uniqueItems: true }),
  name,
  sub,
};

const JwtClaims = Type.Object({ room: IdText(), exp: Type.Number(), ...GRANT_FIELDS });

/** Thrown for a JWT whose signature is right and whose claims are not. The message names the claim. */
export class BadClaims extends Error {}

/**
 * Signs and reads Weir's own join tokens, and reads the JWTs that an application signs. Nothing is stored, so
 * servers with the same secrets accept each other's.
 */
export class JoinTokens {
  /** The first signs, and all verify. */
  private readonly keys: Promise<readonly Buffer[]>;
  private readonly jwtKeys: Buffer[];

  /** `stateKeys` serve when there is no control token. */
  constructor(
    { token, fallbackToken, joinSecret, fallbackJoinSecret }: AccessSettings,
    stateKeys: readonly Buffer[],
  ) {
    const tokens = [token, fallbackToken].filter((each) => each !== undefined);
    // A guest can test guesses at the control token against a signature, so scrypt makes each guess costly.
    const derive = (from: string) => promisify(scrypt)(from, 'weir join tokens 1', 32) as Promise<Buffer>;
    this.keys = token === undefined ? Promise.resolve(stateKeys) : Promise.all(tokens.map(derive));
    this.jwtKeys = [joinSecret, fallbackJoinSecret].flatMap((each) => (each ? [Buffer.from(each)] : []));
  }

  async sign(grant: Grant): Promise<string> {
    const [key] = await this.keys;
    const claims = Buffer.from(JSON.stringify(grant)).toString('base64url');
    return `${claims}.${signatureOf(claims, key as Buffer)}`;
  }

  /** Returns the grant of a genuine token, even an expired one. Rejects with `BadClaims`. */
  async read(token: string): Promise<Grant | undefined> {
    const grant = isJwt(token) ? await this.readJwt(token) : await this.readOwn(token);
    return grant && withSubject(grant, token);
  }

  private async readOwn(token: string): Promise<Grant | undefined> {
    const [, claims, signature] = /^([\w-]+)\.([\w-]{43})$/.exec(token) ?? [];
    if (claims === undefined || signature === undefined) return undefined;
    const signed = (key: Buffer) =>
      timingSafeEqual(Buffer.from(signature), Buffer.from(signatureOf(claims, key)));
    return (await this.keys).some(signed) ? ownGrant(token) : undefined;
  }

  private async readJwt(token: string): Promise<Grant | undefined> {
    for (const key of this.jwtKeys) {
      const claims = await verifyJwt(token, key);
      if (claims) return jwtGrant(claims);
    }
    return undefined;
  }
}

/**
 * Reads a token that was verified when it admitted its holder, under a key that may since have been replaced.
 * Returns undefined if it is no join token, as a replaced control token is not.
 */
export function readVerifiedBefore(token: string): Grant | undefined {
  try {
    return withSubject(isJwt(token) ? jwtGrant(decodeJwt(token)) : ownGrant(token), token);
  } catch {
    return undefined;
  }
}

function isJwt(token: string): boolean {
  return token.split('.').length === 3;
}

function ownGrant(token: string): Grant {
  return JSON.parse(Buffer.from(token.slice(0, token.indexOf('.')), 'base64url').toString());
}

function jwtGrant(claims: JWTPayload): Grant {
  const fault = findFault(JwtClaims, claims);
  if (fault) throw new BadClaims(`The join token's claim "${fault.path}" ${fault.problem}.`);
  const { room, allow, name, sub, exp } = claims as Static<typeof JwtClaims>;
  return { room, allow, name, sub, expires: 1000 * exp };
}

function withSubject(grant: Grant, token: string): Grant {
  // The signature is left out of the digest, as base64 has several spellings of it.
  const digest = hash('sha256', token.slice(0, token.lastIndexOf('.')), 'hex');
  return { ...grant, sub: grant.sub ?? `token:${digest.slice(0, 32)}` };
}

function signatureOf(claims: string, key: Buffer): string {
  return createHmac('sha256', key).update(claims).digest('base64url');
}

/**
 * Returns the claims if `key` signed the token with HS256. `jose` looks at claims only after the signature.
 */
async function verifyJwt(token: string, key: Buffer): Promise<JWTPayload | undefined> {
  try {
    return (await jwtVerify(token, key, { algorithms: ['HS256'], clockTolerance: CLOCK_TOLERANCE })).payload;
  } catch (error) {
    if (error instanceof errors.JWTExpired) return error.payload;
    if (error instanceof errors.JWTClaimValidationFailed) {
      throw new BadClaims(`The join token is not valid: ${error.message}.`);
    }
    if (error instanceof errors.JOSEError) return undefined;
    throw error;
  }
}
