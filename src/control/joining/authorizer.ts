import type { IncomingHttpHeaders } from 'node:http';
import type { Counter } from 'prom-client';
import { isLoopback, splitAuthority } from '../addresses.ts';
import { isControlToken } from '../http/access.ts';
import type { Rooms } from '../service/rooms.ts';
import type { AccessSettings } from '../settings/access.ts';
import { legIdOf, type Way, wasMadeFor } from './leg-secrets.ts';
import type { Permission } from './protocol.ts';
import { BadClaims, type Grant, JoinTokens, readVerifiedBefore } from './tokens.ts';

const DENIALS = {
  'missing-token': [401, 'This server needs a join token.'],
  'wrong-token': [401, 'The join token is not valid.'],
  'expired-token': [401, 'The join token has expired.'],
  'wrong-room': [403, 'The join token is for another room.'],
  banned: [403, 'You were removed from this room, and may not join it again.'],
  'cannot-publish': [403, 'The join token does not allow publishing.'],
  'cannot-watch': [403, 'The join token does not allow watching.'],
  'not-webrtc': [403, 'Only WebRTC offers, with ICE and DTLS on every m-line, are accepted here.'],
  'foreign-origin': [403, 'A page from another site needs a join token.'],
} as const;

type DenialReason = keyof typeof DENIALS;

/** Thrown when a guest's token, or the lack of one, does not allow its request. */
export class Denial extends Error {
  override readonly name = 'Denial';

  constructor(
    readonly statusCode: 401 | 403,
    message: string,
  ) {
    super(message);
  }
}

export interface Caller {
  room: string;
  token: string | undefined;
  headers: IncomingHttpHeaders;
  /** The leg that the request is about, if it exists already. */
  leg?: { way: Way; secret: string };
}

/** Decides who may join a room and with what permissions, and counts each refusal by its reason. */
export class JoinAuthorizer {
  readonly tokens: JoinTokens;

  constructor(
    private readonly settings: AccessSettings,
    private readonly rooms: Pick<Rooms, 'find'>,
    signingKeys: readonly Buffer[],
    private readonly denials: Counter<'reason'>,
  ) {
    this.tokens = new JoinTokens(settings, signingKeys);
    for (const reason of Object.keys(DENIALS)) denials.inc({ reason }, 0);
  }

  /** Whether programs on this machine need no token. */
  get open(): boolean {
    return this.settings.token === undefined;
  }

  /** Authorises a request for a new leg, which needs a token that has not expired. */
  async authorizeNewLeg(caller: Caller): Promise<Grant> {
    const grant = await this.authorizeExistingLeg(caller);
    if (grant.expires <= Date.now()) throw this.deny('expired-token');
    this.refuseBanned(grant);
    return grant;
  }

  /**
   * Authorises a request about an existing leg. A leg outlives its token, so an expired token is accepted, and
   * so is the one that admitted the leg, after its key has been replaced.
   */
  async authorizeExistingLeg(caller: Caller): Promise<Grant> {
    const { room, token, headers } = caller;
    const everything: Grant = { room, allow: ['publish', 'watch'], expires: Number.POSITIVE_INFINITY };
    if (token === undefined) {
      if (!this.open) throw this.deny('missing-token');
      if (!isLocalPage(headers.origin)) throw this.deny('foreign-origin');
      return everything;
    }
    if (isControlToken(token, this.settings)) return everything;
    const verified = await this.tokens.read(token).catch((error: unknown) => {
      throw error instanceof BadClaims ? this.deny('wrong-token', error.message) : error;
    });
    const grant = verified ?? (this.admitted(token, caller) ? readVerifiedBefore(token) : undefined);
    if (!grant) throw this.deny('wrong-token');
    if (grant.room !== room) throw this.deny('wrong-room');
    return grant;
  }

  require({ allow }: Grant, permission: Permission): void {
    if (!allow.includes(permission)) throw this.deny(`cannot-${permission}`);
  }

  refuseBanned({ room, sub }: Grant): void {
    const banned = this.rooms.find(room)?.description.options.banned;
    if (sub !== undefined && banned?.includes(sub)) throw this.deny('banned');
  }

  deny(reason: DenialReason, detail?: string): Denial {
    this.denials.inc({ reason });
    const [status, message] = DENIALS[reason];
    return new Denial(status, detail ?? message);
  }

  /** Whether the caller's leg exists, and was admitted by this very token. */
  private admitted(token: string, { room, leg }: Caller): boolean {
    if (!leg || !this.rooms.find(room)?.legs.has(legIdOf(leg.way, leg.secret))) return false;
    return wasMadeFor(leg.secret, token);
  }
}

function isLocalPage(origin: string | undefined): boolean {
  return origin === undefined || isLoopback(splitAuthority(origin.replace(/^https?:\/\//, ''))?.host ?? '');
}
