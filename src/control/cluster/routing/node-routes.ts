import type { FastifyPluginAsyncTypebox } from '@fastify/type-provider-typebox';
import Type from 'typebox';
import { operation } from '../../http/openapi.ts';
import type { Service } from '../../service/service.ts';
import { loadOf } from '../directory/load.ts';

const Node = Type.Object({
  id: Type.String({ description: 'Its announced address and first media port.' }),
  url: Type.String({ description: 'Where other nodes reach it.' }),
  self: Type.Boolean({ description: 'Whether it is the one that answered.' }),
  reachable: Type.Boolean({ description: 'Whether that one is connected to it.' }),
  busy: Type.Boolean({ description: 'Whether its control thread is blocked. Its calls go on.' }),
  draining: Type.Boolean(),
  workers: Type.Integer(),
  load: Type.Number({ description: "The mean of its workers' event-loop utilisation, from 0 to 1." }),
  rooms: Type.Integer({ description: 'Those whose primary relay it has.' }),
  legs: Type.Integer({ description: "Those on its workers, whichever node's room they are in." }),
});

const Nodes = Type.Object(
  { items: Type.Array(Node) },
  { description: 'In order of id. Empty without Redis.' },
);

export const nodeRoutes: FastifyPluginAsyncTypebox<Pick<Service, 'cluster'>> = async (app, { cluster }) => {
  app.get(
    '/v1/nodes',
    operation('status', 'listNodes', "List the cluster's nodes", { response: { 200: Nodes } }),
    async () => {
      const nodes = cluster
        ? [
            { id: cluster.id, report: cluster.report, connected: true, busy: false },
            ...cluster.membership.peers.values(),
          ]
        : [];
      const items = nodes.map(({ id, report, connected, busy }) => {
        const { url, draining, loads, rooms, legs } = report;
        const self = id === cluster?.id;
        return {
          id,
          url,
          self,
          reachable: connected,
          busy,
          draining,
          workers: loads.length,
          load: loadOf(report),
          rooms,
          legs,
        };
      });
      return { items: items.sort((a, b) => (a.id < b.id ? -1 : 1)) };
    },
  );
};
