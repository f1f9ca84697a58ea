import type { FastifyInstance } from 'fastify';
import { iceServersFor } from '../ice-servers.ts';
import type { Metrics } from '../metrics/metrics.ts';
import type { Service } from '../service/service.ts';
import type { Settings } from '../settings.ts';
import { PROTOCOLS, whipRoutes } from '../whip/routes.ts';
import { JoinAuthorizer } from './authorizer.ts';
import { signallingRoutes } from './signalling-routes.ts';
import { tokenRoutes } from './token-routes.ts';

/** Registers the routes that guests use (signalling, WHIP and WHEP), and the one that mints their tokens. */
export async function serveJoining(
  app: FastifyInstance,
  service: Service,
  settings: Settings,
  metrics: Metrics,
): Promise<void> {
  const authorizer = new JoinAuthorizer(settings, service.rooms, service.signingKeys, metrics.joinsDenied);
  const iceServers = (leg: string) => iceServersFor(leg, settings);
  if (settings.joinSecret && Buffer.byteLength(settings.joinSecret) < 32) {
    app.log.warn('The join secret is shorter than the 32 bytes that HS256 calls for (RFC 7518 §3.2)');
  }
  await app.register(tokenRoutes, { rooms: service.rooms, tokens: authorizer.tokens });
  await app.register(signallingRoutes, {
    service,
    authorizer,
    iceServers,
    socketsDropped: metrics.socketsDropped,
  });
  for (const protocol of PROTOCOLS)
    await app.register(whipRoutes, { protocol, service, authorizer, iceServers });
}
