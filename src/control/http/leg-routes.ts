import type { FastifyPluginAsyncTypebox } from '@fastify/type-provider-typebox';
import type { FastifyReply } from 'fastify';
import Type from 'typebox';
import { LegStatsSchema } from '../../room/stats.ts';
import { ban } from '../joining/bans.ts';
import {
  LegChangeSchema,
  LegParams,
  LegSchema,
  NewLegSchema,
  PageQuerySchema,
  pageOf,
  RoomParams,
} from '../schemas.ts';
import { legJson, legPageJson } from '../service/leg-json.ts';
import type { Service } from '../service/service.ts';
import { NO_CONTENT, operation } from './openapi.ts';

const onRoute = Type.Object({
  ...LegParams.properties,
  ssrc: Type.Integer({ minimum: 0, maximum: 2 ** 32 - 1, description: 'As the leg sees it, in decimal.' }),
});

const Removal = Type.Object({
  ban: Type.Optional(
    Type.Boolean({
      description: "Also adds the leg's `sub` to the room's `banned`, and removes its other legs.",
    }),
  ),
});

function sendJson(reply: FastifyReply, json: Buffer): FastifyReply {
  return reply.type('application/json; charset=utf-8').send(json);
}

export const legRoutes: FastifyPluginAsyncTypebox<Pick<Service, 'rooms' | 'legs'>> = async (
  app,
  { rooms, legs },
) => {
  app.post(
    '/v1/rooms/:room/legs',
    operation('legs', 'createLeg', 'Add a leg, from one of `sdp`, `codecs` and `offer`', {
      params: RoomParams,
      body: NewLegSchema,
      response: { 201: LegSchema },
    }),
    async ({ params, body }, reply) => {
      const room = rooms.record(params.room);
      const leg = await legs.open(room.id, body);
      reply.code(201).header('location', `/v1/rooms/${room.id}/legs/${leg.id}`);
      return sendJson(reply, legJson(room, leg));
    },
  );

  app.get(
    '/v1/rooms/:room/legs',
    operation('legs', 'listLegs', "List a room's legs", {
      params: RoomParams,
      querystring: PageQuerySchema,
      response: { 200: pageOf(LegSchema) },
    }),
    async ({ params, query, readsOnly }, reply) =>
      sendJson(reply, await legPageJson(rooms.record(params.room), query, !readsOnly)),
  );

  app.get(
    '/v1/rooms/:room/legs/:leg',
    operation('legs', 'getLeg', 'Read a leg', { params: LegParams, response: { 200: LegSchema } }),
    async ({ params, readsOnly }, reply) => {
      const room = rooms.record(params.room);
      return sendJson(reply, legJson(room, room.leg(params.leg), !readsOnly));
    },
  );

  app.patch(
    '/v1/rooms/:room/legs/:leg',
    operation('legs', 'updateLeg', 'Renegotiate a leg, or change its options', {
      params: LegParams,
      body: LegChangeSchema,
      response: { 200: LegSchema },
    }),
    async ({ params, body }, reply) => {
      const room = rooms.record(params.room);
      return sendJson(reply, legJson(room, await legs.apply(room.id, params.leg, body)));
    },
  );

  app.delete(
    '/v1/rooms/:room/legs/:leg',
    operation('legs', 'deleteLeg', 'Remove a leg, with a BYE', {
      params: LegParams,
      querystring: Removal,
      response: NO_CONTENT,
    }),
    async ({ params, query }, reply) => {
      await (query.ban
        ? ban({ rooms, legs }, params.room, params.leg)
        : legs.delete(params.room, params.leg));
      return reply.code(204).send(null);
    },
  );

  app.get(
    '/v1/rooms/:room/legs/:leg/stats',
    operation('legs', 'getLegStats', 'Read statistics per stream and route', {
      params: LegParams,
      response: { 200: LegStatsSchema },
    }),
    ({ params }) => legs.stats(params.room, params.leg),
  );

  for (const action of ['pause', 'resume']) {
    app.post(
      `/v1/rooms/:room/legs/:leg/routes/:ssrc/${action}`,
      operation('legs', `${action}Route`, `Count as the leg's ${action.toUpperCase()} of a stream`, {
        params: onRoute,
        response: NO_CONTENT,
      }),
      async ({ params }, reply) => {
        await legs.setRoutePaused(params.room, params.leg, params.ssrc, action === 'pause');
        return reply.code(204).send(null);
      },
    );
  }
};
