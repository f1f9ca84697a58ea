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
import { Guest, type Venue } from './guest.ts';
import { Roster } from './roster.ts';
import { CUTOFFS } from './signalling-socket.ts';

/** Anyone may open a socket, so those that have no leg are bounded. */
const MAX_WITHOUT_LEG = 1000;

export const signallingRoutes: FastifyPluginAsyncTypebox<{
  service: Service;
  door: JoinAuthorizer;
  iceServers: IceServer[];
  cutoffs: Counter<'reason'>;
}> = async (app, { service, door, iceServers, cutoffs }) => {
  const withoutLeg = new Set<Guest>();
  const prepare = onDemand(service.rooms);
  const venue: Venue = {
    service,
    door,
    iceServers,
    roster: new Roster(service),
    cutoffs,
    log: app.log,
    withoutLeg,
    prepare,
  };
  for (const reason of CUTOFFS) cutoffs.inc({ reason }, 0);

  app.route({
    method: 'GET',
    url: '/join/:room',
    // A page cannot read why an upgrade failed, so the token comes in the first message.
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
      new Guest(venue, socket, params.room, headers);
      if (withoutLeg.size > MAX_WITHOUT_LEG) crowdOut(withoutLeg);
    },
  });
};

/**
 * The largest crowd gives up a place, so that neither strangers nor one room's guests can keep others out.
 * Of strangers it is the oldest, who is idle; of guests the newest, so that those ahead get in.
 */
function crowdOut(waiting: Iterable<Guest>): void {
  const crowds = new Map<string | undefined, Guest[]>();
  for (const guest of waiting) {
    const crowd = crowds.get(guest.admittedTo) ?? [];
    crowds.set(guest.admittedTo, crowd);
    crowd.push(guest);
  }
  const [room, largest] = [...crowds].reduce((a, b) => (b[1].length > a[1].length ? b : a));
  largest.at(room === undefined ? 0 : -1)?.crowdOut();
}

/** Makes a missing room once, however many ask for it at the same moment. */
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
