import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { FastifyInstance } from 'fastify';
import { Refusal } from '../../base/refusal.ts';
import { isLoopback, splitAuthority } from '../addresses.ts';
import { sendProblem } from './problems.ts';

declare module 'fastify' {
  interface FastifyContextConfig {
    /** The route does not need the control token. */
    public?: boolean;
    /** The route decides for itself what pages of other origins may do. */
    anyOrigin?: boolean;
  }
}

/** A browser cannot set a WebSocket's headers, so it offers the token as a subprotocol, in base64url. */
const TOKEN_PROTOCOL = /(?:^|,)\s*bearer\.([\w-]+)\s*(?:,|$)/;

/** Requires the token on every route that is not public. Without a token, admits only programs on this machine. */
export function guardAccess(app: FastifyInstance, token: string | undefined): void {
  if (token === undefined) {
    app.addHook('onRequest', async ({ headers, routeOptions }) => {
      refuseForeign(headers.host, routeOptions.config.anyOrigin ? undefined : headers.origin);
    });
    return;
  }
  app.addHook('onRequest', async (request, reply) => {
    if (request.routeOptions.config.public) return;
    const presented = presentedToken(request.headers);
    if (presented !== undefined && matchesToken(presented, token)) return;
    const detail =
      presented === undefined ? 'Send the token as "Authorization: Bearer <token>".' : 'The token is wrong.';
    return sendProblem(reply.header('www-authenticate', 'Bearer'), 401, detail);
  });
}

/** Compares in constant time. It compares digests, which are of one length, so that the token's length stays hidden too. */
export function matchesToken(presented: string, token: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  return timingSafeEqual(digest(presented), digest(token));
}

export function presentedToken(headers: IncomingHttpHeaders): string | undefined {
  const bearer = /^Bearer +(\S+)$/i.exec(headers.authorization ?? '')?.[1];
  const encoded = TOKEN_PROTOCOL.exec(headers['sec-websocket-protocol'] ?? '')?.[1];
  return bearer ?? (encoded && Buffer.from(encoded, 'base64url').toString());
}

/** Refuses requests from other sites' pages, which can reach a loopback port across origins or by DNS rebinding. */
function refuseForeign(host = '', origin?: string): void {
  if (!isLoopback(splitAuthority(host)?.host ?? '')) {
    throw new Refusal('forbidden', `Without --token, the Host header must be loopback, not "${host}".`);
  }
  if (origin !== undefined && origin.toLowerCase() !== `http://${host.toLowerCase()}`) {
    throw new Refusal('forbidden', `Without --token, the Origin header must be Weir's own, not "${origin}".`);
  }
}
