import type { FastifyPluginAsyncTypebox } from '@fastify/type-provider-typebox';
import Type from 'typebox';
import { operation } from '../http/openapi.ts';
import { CLOSED, RoomParams, Time } from '../schemas.ts';
import type { Rooms } from '../service/rooms.ts';
import { GRANT_FIELDS, type JoinTokens } from './tokens.ts';

const HOUR = 3600;

const body = Type.Object(
  {
    ...GRANT_FIELDS,
    expiresIn: Type.Optional(
      Type.Integer({
        minimum: 1,
        maximum: 366 * 24 * HOUR,
        default: HOUR,
        description: 'Seconds for which the token admits new legs.',
      }),
    ),
  },
  { ...CLOSED, examples: [{ allow: ['publish', 'watch'], expiresIn: HOUR }] },
);

const JoinToken = Type.Object(
  {
    token: Type.String(),
    expiresAt: Time,
    link: Type.String({ description: "The conference page with this token, relative to Weir's URL." }),
  },
  { description: 'The join token.' },
);

export const tokenRoutes: FastifyPluginAsyncTypebox<{ rooms: Rooms; tokens: JoinTokens }> = async (
  app,
  { rooms, tokens },
) => {
  app.post(
    '/v1/rooms/:room/tokens',
    operation('joining', 'createJoinToken', 'Mint a token for joining a room over WebRTC', {
      params: RoomParams,
      body,
      response: { 201: JoinToken },
    }),
    async ({ params, body: { allow, name, sub, expiresIn = HOUR } }, reply) => {
      const room = rooms.get(params.room).id;
      const expires = Date.now() + 1000 * expiresIn;
      const token = await tokens.sign({ room, allow, name, sub, expires });
      // The token goes in the URL's fragment, which a browser never sends, so it stays out of proxies' logs.
      const link = `/?room=${encodeURIComponent(room)}#token=${token}`;
      return reply
        .code(201)
        .header('cache-control', 'no-store')
        .send({ token, expiresAt: new Date(expires).toISOString(), link });
    },
  );
};
