import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { FastifyInstance } from 'fastify';
import { Refusal } from '../../base/refusal.ts';
import { isLoopback, splitAuthority } from '../addresses.ts';
import type { AccessSettings } from '../settings/access.ts';
import { sendProblem } from './problems.ts';

declare module 'fastify' {
  interface FastifyRequest {
    /** The caller has only the read token, and must be shown no SDP. */
    readsOnly: boolean;
  }
  interface FastifyContextConfig {
    /** The route does not need the control token. */
    public?: boolean;
    /** The route decides for itself what pages of other origins may do. */
    anyOrigin?: boolean;
  }
}

/** A browser cannot set a WebSocket's headers, so it offers the token as a subprotocol, in base64url. */
const TOKEN_PROTOCOL = /(?:^|,)\s*bearer\.([\w-]+)\s*(?:,|$)/;

/** The operations that the read token opens. Any other is closed to it. */
const READ_OPERATIONS = new Set([
  'getMetrics',
  'listNodes',
  'listRooms',
  'getRoom',
  'listLegs',
  'getLeg',
  'getLegStats',
]);

/**
 * Requires a token on every route that is not public. Without a token, admits only programs on this machine.
 */
export function guardAccess(app: FastifyInstance, settings: AccessSettings): void {
  const { token, readToken } = settings;
  app.decorateRequest('readsOnly', false);
  if (token === undefined) {
    app.addHook('onRequest', async ({ headers, protocol, routeOptions }) => {
      refuseForeign(protocol, headers.host, routeOptions.config.anyOrigin ? undefined : headers.origin);
    });
    return;
  }
  app.addHook('onRequest', async (request, reply) => {
    const { headers, routeOptions } = request;
    if (routeOptions.config.public) return;
    const presented = presentedToken(headers);
    if (presented !== undefined && isControlToken(presented, settings)) return;
    if (presented === undefined || readToken === undefined || !matchesToken(presented, readToken)) {
      const detail =
        presented === undefined
          ? 'Send the token as "Authorization: Bearer <token>".'
          : 'The token is wrong.';
      return sendProblem(reply.header('www-authenticate', 'Bearer'), 401, detail);
    }
    if (!READ_OPERATIONS.has(routeOptions.schema?.operationId ?? '')) {
      return sendProblem(
        reply,
        403,
        'The read token opens only /metrics, and reads of nodes, rooms, legs and statistics.',
      );
    }
    request.readsOnly = true;
  });
}

export function isControlToken(presented: string, { token, fallbackToken }: AccessSettings): boolean {
  return [token, fallbackToken].some((each) => each !== undefined && matchesToken(presented, each));
}

/**
 * Compares in constant time. It compares digests, which are of one length, so that the token's length stays
 * hidden too.
 */
export function matchesToken(presented: string, token: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  return timingSafeEqual(digest(presented), digest(token));
}

export function presentedToken(headers: IncomingHttpHeaders): string | undefined {
  const bearer = /^Bearer +(\S+)$/i.exec(headers.authorization ?? '')?.[1];
  const encoded = TOKEN_PROTOCOL.exec(headers['sec-websocket-protocol'] ?? '')?.[1];
  return bearer ?? (encoded && Buffer.from(encoded, 'base64url').toString());
}

/**
 * Refuses requests from other sites' pages, which can reach a loopback port across origins or by DNS
 * rebinding.
 */
function refuseForeign(protocol: string, host = '', origin?: string): void {
  if (!isLoopback(splitAuthority(host)?.host ?? '')) {
    throw new Refusal('forbidden', `Without --token, the Host header must be loopback, not "${host}".`);
  }
  if (origin !== undefined && origin.toLowerCase() !== `${protocol}://${host.toLowerCase()}`) {
    throw new Refusal('forbidden', `Without --token, the Origin header must be Weir's own, not "${origin}".`);
  }
}
