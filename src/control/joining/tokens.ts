import { createHmac, scryptSync, timingSafeEqual } from 'node:crypto';
import type { Permission } from './protocol.ts';

/** What a join token lets its holder do. */
export interface Grant {
  room: string;
  allow: Permission[];
  /** If present, the holder cannot choose another. */
  name?: string;
  /** In ms since the epoch. */
  expires: number;
}

/** Signs and reads join tokens. Nothing is stored, so servers that share a control token honour each other's. */
export class JoinTokens {
  private key: Buffer | undefined;

  /** `secret` signs when there is no control token. */
  constructor(
    private readonly controlToken: string | undefined,
    private readonly secret: Buffer,
  ) {}

  sign(grant: Grant): string {
    const claims = Buffer.from(JSON.stringify(grant)).toString('base64url');
    return `${claims}.${this.signature(claims)}`;
  }

  /** The grant, expired or not, if the token is genuine. */
  read(token: string): Grant | undefined {
    const [, claims, signature] = /^([\w-]+)\.([\w-]{43})$/.exec(token) ?? [];
    if (claims === undefined || signature === undefined) return undefined;
    if (!timingSafeEqual(Buffer.from(signature), Buffer.from(this.signature(claims)))) return undefined;
    return JSON.parse(Buffer.from(claims, 'base64url').toString());
  }

  private signature(claims: string): string {
    // A guest can test guesses at the control token against a signature, so each guess is made costly.
    this.key ??= this.controlToken ? scryptSync(this.controlToken, 'weir join tokens 1', 32) : this.secret;
    return createHmac('sha256', this.key).update(claims).digest('base64url');
  }
}
