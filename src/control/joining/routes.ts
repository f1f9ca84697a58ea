import type { FastifyInstance } from 'fastify';
import type { Metrics } from '../metrics/metrics.ts';
import type { Service } from '../service/service.ts';
import type { Settings } from '../settings.ts';
import { PROTOCOLS, whipRoutes } from '../whip/routes.ts';
import { JoinAuthorizer } from './authorizer.ts';
import { signallingRoutes } from './signalling-routes.ts';
import { tokenRoutes } from './token-routes.ts';

/** Serves the ways into a room that need no control token, and the route that mints join tokens. */
export async function serveJoining(
  app: FastifyInstance,
  service: Service,
  { token, iceServers }: Settings,
  metrics: Metrics,
): Promise<void> {
  const door = new JoinAuthorizer(token, service.secret, metrics.joinsDenied);
  await app.register(tokenRoutes, { rooms: service.rooms, tokens: door.tokens });
  await app.register(signallingRoutes, { service, door, iceServers, cutoffs: metrics.socketsDropped });
  for (const protocol of PROTOCOLS) await app.register(whipRoutes, { protocol, service, door, iceServers });
}
