import { setTimeout as sleep } from 'node:timers/promises';
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { WebSocketServer } from 'ws';
import { Refusal } from '../../../base/refusal.ts';
import { matchesToken } from '../../http/access.ts';
import { sendProblem } from '../../http/problems.ts';
import type { NewRoom, PageQuery } from '../../schemas.ts';
import type { Service } from '../../service/service.ts';
import type { Cluster } from '../cluster.ts';
import { MAX_BACKLOG } from '../rpc/connection.ts';
import type { Credentials, Peer } from '../rpc/peer.ts';
import { PEER_HEADER, PEER_PATH } from '../rpc/protocol.ts';
import { Dispatcher } from './dispatcher.ts';
import { forward } from './forward.ts';
import { routeRecordings } from './recordings.ts';

/** How often a request checks whether its room has finished opening or moving, in ms. */
const OPENING_POLL = 10;

/**
 * Makes every route of `app` answer for the whole cluster. Call it after the routes and the token check have
 * been added. `isOpen` means that there is no token, so that joining a room creates it.
 */
export function serveCluster(
  app: FastifyInstance,
  cluster: Cluster,
  { rooms, recordings }: Pick<Service, 'rooms' | 'recordings'>,
  isOpen: boolean,
): void {
  const dispatcher = new Dispatcher(cluster, rooms);
  const sockets = new WebSocketServer({ noServer: true, maxPayload: MAX_BACKLOG });
  const credentialsOf = ({ headers: { [PEER_HEADER]: token } }: FastifyRequest): Credentials | undefined =>
    typeof token === 'string'
      ? cluster.credentials.find(({ nodeToken }) => matchesToken(token, nodeToken))
      : undefined;

  // The upgrade is done in a hook. In the handler, the API's WebSocket server would take it, and that has a
  // smaller limit on messages.
  const onRequest = async (request: FastifyRequest, reply: FastifyReply): Promise<void> => {
    const credentials = credentialsOf(request);
    if (!credentials) throw new Refusal('forbidden', "This route is for the cluster's nodes.");
    if (!request.ws) return;
    reply.hijack();
    sockets.handleUpgrade(request.raw, request.raw.socket, Buffer.alloc(0), (socket) =>
      cluster.callers.accept(socket, credentials.secret),
    );
  };
  app.get(PEER_PATH, { config: { public: true }, schema: { hide: true }, onRequest }, (_, reply) =>
    sendProblem(reply.header('upgrade', 'websocket'), 426, 'Open this route as a WebSocket.'),
  );

  app.addHook('onRequest', async (request, reply) => {
    const { room } = (request.params ?? {}) as { room?: string };
    const operation = request.routeOptions.schema?.operationId;
    if (operation === 'watchEvents' && request.ws && !request.raw.socket.destroyed) {
      const { ready, stop } = cluster.watch();
      request.raw.socket.once('close', stop);
      await ready;
    }
    // A CORS preflight has the same answer on every node.
    if (room === undefined || request.method === 'OPTIONS') return;
    const onDemand = isOpen && operation === 'joinRoom' && request.ws;
    let peer: Peer | undefined;
    do {
      // A room that is being taken over is in the directory before it is open, and one that is being handed
      // over is about to go. The request waits for either, to avoid a 404.
      while (rooms.find(room)?.leaving ?? rooms.isTaken(room)) await sleep(OPENING_POLL);
      const isFinal = rooms.find(room) || (credentialsOf(request) && !rooms.handedOver.has(room));
      peer = isFinal ? undefined : await dispatcher.locate(room, onDemand);
    } while (!peer && (rooms.find(room)?.leaving ?? rooms.isTaken(room)));
    if (peer) return forward(request, reply, peer);
    if (!request.ws && !request.raw.socket.destroyed) reply.raw.once('close', cluster.handover.enter(room));
  });

  routeRecordings(app, {
    recordings,
    peers: () => [...cluster.membership.peers.values()].filter(({ compatible }) => compatible),
    locate: (room) => dispatcher.locate(room, false),
  });

  app.addHook('preHandler', async (request, reply) => {
    const operation = request.routeOptions.schema?.operationId;
    if (operation === 'listRooms') return reply.send(await dispatcher.list(request.query as PageQuery));
    if (operation !== 'createRoom') return;
    const room = await dispatcher.create(request.body as NewRoom);
    return reply.code(201).header('location', `/v1/rooms/${room.id}`).send(room);
  });
}
