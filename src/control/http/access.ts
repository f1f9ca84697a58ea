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

/** Lets in only holders of the token or, where there is none, programs on this machine. */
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

/** Digests are of one length, so comparing them does not give away the token's. */
export function matchesToken(presented: string, token: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  return timingSafeEqual(digest(presented), digest(token));
}

export function presentedToken(headers: IncomingHttpHeaders): string | undefined {
  const bearer = /^Bearer +(\S+)$/i.exec(headers.authorization ?? '')?.[1];
  const encoded = TOKEN_PROTOCOL.exec(headers['sec-websocket-protocol'] ?? '')?.[1];
  return bearer ?? (encoded && Buffer.from(encoded, 'base64url').toString());
}

/** Any web page can send to a loopback port: under its own name by DNS rebinding, or across origins. */
function refuseForeign(host = '', origin?: string): void {
  if (!isLoopback(splitAuthority(host)?.host ?? '')) {
    throw new Refusal('forbidden', `Without --token, the Host header must be loopback, not "${host}".`);
  }
  if (origin !== undefined && origin.toLowerCase() !== `http://${host.toLowerCase()}`) {
    throw new Refusal('forbidden', `Without --token, the Origin header must be Weir's own, not "${origin}".`);
  }
}
