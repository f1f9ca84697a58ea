import type { FastifyPluginAsyncTypebox } from '@fastify/type-provider-typebox';
import Type from 'typebox';
import { LegParams } from '../schemas.ts';
import type { Service } from '../service/service.ts';
import { NO_CONTENT, operation } from './openapi.ts';

const DEFAULT_DURATION = 100;

const body = Type.Object(
  {
    digits: Type.String({ minLength: 1, maxLength: 128, description: 'Any of 0-9, *, # and A-D.' }),
    duration: Type.Optional(
      Type.Integer({ description: `Of each digit, in ms, from 40. Default ${DEFAULT_DURATION}.` }),
    ),
  },
  { additionalProperties: false },
);

export const dtmfRoutes: FastifyPluginAsyncTypebox<Pick<Service, 'rooms'>> = async (app, { rooms }) => {
  app.post(
    '/v1/rooms/:room/legs/:leg/dtmf',
    operation('legs', 'sendDtmf', 'Queue digits for a leg of a `mixer` or `translator` room (RFC 4733)', {
      params: LegParams,
      body,
      response: NO_CONTENT,
    }),
    async ({ params, body: { digits, duration = DEFAULT_DURATION } }, reply) => {
      const room = rooms.record(params.room);
      await room.workerOf(room.leg(params.leg)).call('sendDtmf', params.room, params.leg, digits, duration);
      return reply.code(204).send(null);
    },
  );
};
