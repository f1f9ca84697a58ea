import swagger from '@fastify/swagger';
import swaggerUi from '@fastify/swagger-ui';
import type { FastifyInstance, FastifySchema } from 'fastify';
import Type from 'typebox';
import { VERSION } from '../version.ts';
import { PROBLEMS } from './problems.ts';
import { toYaml } from './yaml.ts';

export const NO_CONTENT = { 204: Type.Null({ description: 'Done.' }) };

/** Builds a route's options. Its schema both validates requests and documents the route. */
export function operation<Schema extends FastifySchema & { response: object }>(
  tag: string,
  operationId: string,
  summary: string,
  schema: Schema,
): { schema: Schema } {
  const response = { ...schema.response, ...PROBLEMS };
  return { schema: { ...schema, tags: [tag], operationId, summary, response } };
}

/** Opens an operation to callers without the token. */
export function publicly<Schema>(route: { schema: Schema }): { schema: Schema; config: { public: true } } {
  return { schema: { ...route.schema, security: [] }, config: { public: true } };
}

/** Serves `/openapi.json` and `/docs`, which describe the routes registered after this. */
export async function describeApi(app: FastifyInstance): Promise<void> {
  await app.register(swagger, {
    openapi: {
      openapi: '3.1.0',
      info: { title: 'Weir', version: VERSION, description: 'Rooms and legs of an RTP middlebox.' },
      components: { securitySchemes: { token: { type: 'http', scheme: 'bearer' } } },
      security: [{ token: [] }],
    },
  });
  await app.register(async (docs) => {
    docs.addHook('onRoute', (route) => {
      route.config = { ...route.config, public: true };
      if (route.url === '/docs/yaml')
        route.handler = (_, reply) => reply.type('application/x-yaml').send(toYaml(app.swagger()));
    });
    docs.get('/openapi.json', { schema: { hide: true } }, async () => app.swagger());
    await docs.register(swaggerUi, {
      routePrefix: '/docs',
      theme: { title: 'Weir API' },
      uiConfig: { layout: 'BaseLayout', validatorUrl: null },
    });
  });
}
