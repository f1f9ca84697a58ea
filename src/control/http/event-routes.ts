import type { FastifyPluginAsyncTypebox } from '@fastify/type-provider-typebox';
import Type from 'typebox';
import { Refusal } from '../../base/refusal.ts';
import { concernsRoom, EventSchema } from '../events.ts';
import { CLOSED, IdText } from '../schemas.ts';
import type { Service } from '../service/service.ts';
import { operation } from './openapi.ts';
import { sendProblem } from './problems.ts';

/** How far a reader may fall behind, in bytes, beyond what the kernel holds for it. */
const MAX_BACKLOG = 4 * 1024 * 1024;
/** Readers are limited because each costs a copy of every event, and may hold a backlog. */
const MAX_READERS = 256;
/** Idle time before TCP asks whether a reader is still there, in ms. */
const KEEPALIVE = 30_000;

const querystring = Type.Object(
  { room: Type.Optional(IdText("Only this room's events. It need not exist yet.")) },
  CLOSED,
);

export const eventRoutes: FastifyPluginAsyncTypebox<
  Pick<Service, 'events'> & { onReaderDropped(): void }
> = async (app, { events, onReaderDropped }) => {
  let readers = 0;
  app.route({
    method: 'GET',
    url: '/v1/events',
    ...operation('events', 'watchEvents', 'Watch events over a WebSocket, one JSON object a message', {
      querystring,
      response: { 101: EventSchema },
    }),
    preHandler: async () => {
      if (readers >= MAX_READERS)
        throw new Refusal('exhausted', `The server is at its limit of ${MAX_READERS} event readers.`);
    },
    handler: (_, reply) => {
      sendProblem(reply.header('upgrade', 'websocket'), 426, 'Open this route as a WebSocket.');
    },
    wsHandler: (socket, request) => {
      const { room } = request.query;
      readers++;
      socket.once('close', () => readers--);
      request.socket.setKeepAlive(true, KEEPALIVE);
      const unsubscribe = events.subscribe((event) => {
        if (room !== undefined && !concernsRoom(event, room)) return;
        if (socket.bufferedAmount <= MAX_BACKLOG) return socket.send(JSON.stringify(event));
        unsubscribe();
        // The socket is terminated, because a closing handshake would wait behind the backlog.
        socket.terminate();
        onReaderDropped();
        request.log.warn({ reader: request.ip }, 'Dropped an event reader that fell behind');
      });
      socket.once('close', unsubscribe);
    },
  });
};
