import type { FastifyPluginAsyncTypebox } from '@fastify/type-provider-typebox';
import type { Counter } from 'prom-client';
import Type from 'typebox';
import { Refusal } from '../../base/refusal.ts';
import { operation, publicly } from '../http/openapi.ts';
import { sendProblem } from '../http/problems.ts';
import type { IceServer } from '../ice-servers.ts';
import { NewRoomSchema, RoomParams } from '../schemas.ts';
import type { Rooms } from '../service/rooms.ts';
import type { Service } from '../service/service.ts';
import { findFault } from '../validation.ts';
import type { JoinAuthorizer } from './authorizer.ts';
import { Guest, type GuestContext } from './guest.ts';
import { Roster } from './roster.ts';
import { DROP_REASONS } from './signalling-socket.ts';

/** The most sockets that may be open without a leg. Anyone may open a socket, so they need a limit. */
const MAX_WITHOUT_LEG = 1000;

export const signallingRoutes: FastifyPluginAsyncTypebox<{
  service: Service;
  authorizer: JoinAuthorizer;
  iceServers(leg: string): IceServer[];
  socketsDropped: Counter<'reason'>;
}> = async (app, { service, authorizer, iceServers, socketsDropped }) => {
  const withoutLeg = new Set<Guest>();
  const prepare = onDemand(service.rooms);
  const context: GuestContext = {
    service,
    authorizer,
    iceServers,
    roster: new Roster(service),
    socketsDropped,
    log: app.log,
    withoutLeg,
    prepare,
  };
  for (const reason of DROP_REASONS) socketsDropped.inc({ reason }, 0);

  app.route({
    method: 'GET',
    url: '/join/:room',
    // The token comes in the first message, because a page cannot read why a WebSocket upgrade failed.
    ...publicly(
      operation('joining', 'joinRoom', 'Join a room over a WebSocket, as `weir-rtp/client` does', {
        params: RoomParams,
        response: { 101: Type.Unknown({ description: 'Signalling messages, one JSON object each.' }) },
      }),
    ),
    config: { public: true, anyOrigin: true },
    handler: (_, reply) => {
      sendProblem(reply.header('upgrade', 'websocket'), 426, 'Open this route as a WebSocket.');
    },
    wsHandler: (socket, { params, headers }) => {
      new Guest(context, socket, params.room, headers);
      if (withoutLeg.size > MAX_WITHOUT_LEG) evictOne(withoutLeg);
    },
  });
};

/**
 * Closes one socket that has no leg. Sockets are grouped by the room that they were admitted to, with one
 * more group for those that have shown no token, and the largest group loses one, so that no group can keep
 * the others out. The group without tokens loses its oldest, which is idle. A room loses its newest, so that
 * those ahead get in.
 */
function evictOne(waiting: Iterable<Guest>): void {
  const groups = new Map<string | undefined, Guest[]>();
  for (const guest of waiting) {
    const group = groups.get(guest.admittedTo) ?? [];
    groups.set(guest.admittedTo, group);
    group.push(guest);
  }
  const [room, largest] = [...groups].reduce((a, b) => (b[1].length > a[1].length ? b : a));
  largest.at(room === undefined ? 0 : -1)?.evict();
}

/**
 * Returns a function that creates a room if it is missing: once, however many guests ask at the same moment.
 */
function onDemand(rooms: Rooms): (id: string) => Promise<void> {
  const opening = new Map<string, Promise<unknown>>();
  return async (id) => {
    if (rooms.find(id)) return;
    const fault = findFault(NewRoomSchema.properties.id, id);
    if (fault) throw new Refusal('invalid', "A room's name is up to 64 letters, digits and _+.~@:-.");
    const opened = opening.get(id) ?? rooms.create({ id, mode: 'sfu' }).finally(() => opening.delete(id));
    opening.set(id, opened);
    await opened;
  };
}
