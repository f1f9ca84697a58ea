import type { FastifyPluginAsyncTypebox } from '@fastify/type-provider-typebox';
import Type from 'typebox';
import { Time } from '../schemas.ts';
import type { Service } from '../service/service.ts';
import { operation } from './openapi.ts';

const Draining = Type.Object(
  { deadline: Time, legs: Type.Integer({ description: 'How many are left.' }) },
  { description: 'The server exits when its last leg leaves, or at the deadline.' },
);

export const drainRoutes: FastifyPluginAsyncTypebox<Pick<Service, 'drain'>> = async (app, { drain }) => {
  app.post(
    '/v1/drain',
    operation('status', 'drain', 'Take no new rooms, let calls finish, and exit', {
      response: { 202: Draining },
    }),
    async (_, reply) => reply.code(202).send(drain.begin()),
  );
};
