import websocket from '@fastify/websocket';
import type { FastifyInstance } from 'fastify';
import { serveJoining } from '../joining/routes.ts';
import type { Metrics } from '../metrics/metrics.ts';
import { recordingRoutes } from '../recording/routes.ts';
import type { Service } from '../service/service.ts';
import type { Settings } from '../settings.ts';
import { guardAccess } from './access.ts';
import { captureRoutes } from './capture-routes.ts';
import { drainRoutes } from './drain-routes.ts';
import { dtmfRoutes } from './dtmf-routes.ts';
import { eventRoutes } from './event-routes.ts';
import { readStrictly } from './input.ts';
import { legRoutes } from './leg-routes.ts';
import { describeApi } from './openapi.ts';
import { pageRoutes } from './page-routes.ts';
import { sendError, sendProblem } from './problems.ts';
import { roomRoutes } from './room-routes.ts';
import { statusRoutes } from './status-routes.ts';

const SUBPROTOCOL = 'weir';
const GOING_AWAY = 1001;
/** How long a WebSocket's peer has to return the closing handshake at shutdown, in ms. */
const CLOSE_TIMEOUT = 500;

/** Registers every HTTP and WebSocket route of one server on `app`. */
export async function serveApi(
  app: FastifyInstance,
  service: Service,
  settings: Settings,
  metrics: Metrics,
): Promise<void> {
  readStrictly(app);
  app.setErrorHandler(sendError);
  app.setNotFoundHandler(({ method, url }, reply) =>
    sendProblem(reply, 404, `There is no route ${method} ${url.split('?')[0]}. /docs lists the routes.`),
  );
  app.addHook('onResponse', async (request, { statusCode: status, elapsedTime }) => {
    // The label is the operation, not the URL: callers choose the URL, so it is unbounded and may hold a
    // secret.
    const operation = request.routeOptions.schema?.operationId ?? 'other';
    metrics.requests.observe({ operation, status }, elapsedTime / 1000);
    request.log.debug({ operation, status, elapsedTime }, 'request');
  });

  await acceptWebSockets(app, settings.maxBodyBytes);
  guardAccess(app, settings);
  await describeApi(app);
  await app.register(roomRoutes, { rooms: service.rooms });
  await app.register(legRoutes, { rooms: service.rooms, legs: service.legs });
  await app.register(dtmfRoutes, { rooms: service.rooms });
  await app.register(captureRoutes, { rooms: service.rooms, settings });
  await app.register(recordingRoutes, { recordings: service.recordings });
  await app.register(eventRoutes, {
    events: service.events,
    onReaderDropped: () => metrics.readersDropped.inc(),
  });
  await serveJoining(app, service, settings, metrics);
  await app.register(drainRoutes, { drain: service.drain });
  await app.register(pageRoutes);
  await app.register(statusRoutes, { service, metrics });
}

async function acceptWebSockets(app: FastifyInstance, maxPayload: number): Promise<void> {
  await app.register(websocket, {
    options: {
      maxPayload,
      // By default `ws` echoes the first subprotocol that is offered, which may be the token.
      handleProtocols: (offered: Set<string>) => offered.has(SUBPROTOCOL) && SUBPROTOCOL,
    },
    preClose: async () => {
      for (const socket of app.websocketServer.clients) {
        socket.close(GOING_AWAY, 'Weir is shutting down.');
        setTimeout(() => socket.terminate(), CLOSE_TIMEOUT).unref();
      }
      app.websocketServer.close();
    },
  });
}
