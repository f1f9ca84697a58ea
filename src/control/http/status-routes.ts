import type { FastifyPluginAsyncTypebox } from '@fastify/type-provider-typebox';
import Type from 'typebox';
import { Refusal } from '../../base/refusal.ts';
import type { Metrics } from '../metrics/metrics.ts';
import type { Service } from '../service/service.ts';
import { operation, publicly } from './openapi.ts';

const Health = Type.Object({ status: Type.Literal('ok') }, { description: 'The process is alive.' });

const Readiness = Type.Object(
  {
    status: Type.Literal('ready'),
    workers: Type.Integer(),
    native: Type.Boolean({ description: 'False on `node:dgram`, where ECN, SRTP and WebRTC are off.' }),
  },
  { description: 'Every media worker is running.' },
);

const Exposition = { description: 'Prometheus text.', content: { 'text/plain': { schema: Type.String() } } };

export const statusRoutes: FastifyPluginAsyncTypebox<{ service: Service; metrics: Metrics }> = async (
  app,
  { service: { plane, capabilities, drain }, metrics },
) => {
  app.get(
    '/healthz',
    publicly(operation('status', 'getHealth', 'Liveness probe', { response: { 200: Health } })),
    async () => ({ status: 'ok' as const }),
  );

  app.get(
    '/readyz',
    publicly(operation('status', 'getReadiness', 'Readiness probe', { response: { 200: Readiness } })),
    async () => {
      drain.check();
      const down = plane.workers.find((worker) => !worker.ready);
      if (down) throw new Refusal('exhausted', `Media worker ${down.index} is not running.`);
      return { status: 'ready' as const, workers: plane.workers.length, native: capabilities.native };
    },
  );

  app.get(
    '/metrics',
    operation('status', 'getMetrics', 'Metrics for Prometheus', { response: { 200: Exposition } }),
    async (_, reply) => reply.type(metrics.contentType).send(await metrics.scrape()),
  );
};
