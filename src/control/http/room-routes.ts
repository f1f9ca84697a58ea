import type { FastifyPluginAsyncTypebox } from '@fastify/type-provider-typebox';
import {
  NewRoomSchema,
  PageQuerySchema,
  pageOf,
  RoomChangeSchema,
  RoomParams,
  RoomSchema,
} from '../schemas.ts';
import type { Service } from '../service/service.ts';
import { NO_CONTENT, operation } from './openapi.ts';

export const roomRoutes: FastifyPluginAsyncTypebox<Pick<Service, 'rooms'>> = async (app, { rooms }) => {
  app.post(
    '/v1/rooms',
    operation('rooms', 'createRoom', 'Open a room', { body: NewRoomSchema, response: { 201: RoomSchema } }),
    async ({ body }, reply) => {
      const room = await rooms.create(body);
      return reply.code(201).header('location', `/v1/rooms/${room.id}`).send(room);
    },
  );

  app.get(
    '/v1/rooms',
    operation('rooms', 'listRooms', 'List rooms', {
      querystring: PageQuerySchema,
      response: { 200: pageOf(RoomSchema) },
    }),
    async ({ query }) => rooms.list(query),
  );

  app.get(
    '/v1/rooms/:room',
    operation('rooms', 'getRoom', 'Read a room', { params: RoomParams, response: { 200: RoomSchema } }),
    async ({ params }) => rooms.get(params.room),
  );

  app.patch(
    '/v1/rooms/:room',
    operation('rooms', 'updateRoom', "Change a room's options", {
      params: RoomParams,
      body: RoomChangeSchema,
      response: { 200: RoomSchema },
    }),
    ({ params, body }) => rooms.update(params.room, body),
  );

  app.delete(
    '/v1/rooms/:room',
    operation('rooms', 'deleteRoom', 'Close a room, with a BYE to each leg', {
      params: RoomParams,
      response: NO_CONTENT,
    }),
    async ({ params }, reply) => {
      await rooms.delete(params.room);
      return reply.code(204).send(null);
    },
  );
};
