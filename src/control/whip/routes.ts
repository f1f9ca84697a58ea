import type { FastifyPluginAsyncTypebox } from '@fastify/type-provider-typebox';
import type { FastifyReply, FastifyRequest } from 'fastify';
import Type from 'typebox';
import { presentedToken } from '../http/access.ts';
import { operation } from '../http/openapi.ts';
import { type IceServer, iceServerLink } from '../ice-servers.ts';
import type { JoinAuthorizer } from '../joining/authorizer.ts';
import { RequestLimit } from '../joining/request-limit.ts';
import type { Grant } from '../joining/tokens.ts';
import { IdText, RoomParams } from '../schemas.ts';
import type { RoomRecord } from '../service/records.ts';
import type { Service } from '../service/service.ts';
import { HttpRefusal, type Protocol, WhipSessions } from './sessions.ts';

export const PROTOCOLS: Protocol[] = [
  { name: 'whip', permission: 'publish', direction: 'sendonly' },
  { name: 'whep', permission: 'watch', direction: 'recvonly' },
];

const SDP = 'application/sdp';
const FRAGMENT = 'application/trickle-ice-sdpfrag';

/** The limit on POST and PATCH requests for one room. */
const BURST = 500;
const PER_SECOND = 100;

const inSession = Type.Object({ ...RoomParams.properties, session: IdText() });
const text = (description: string, type: string) => ({
  description,
  content: { [type]: { schema: Type.String() } },
});
const empty = (description: string) => Type.Null({ description });

type Request = FastifyRequest<{ Params: { room: string; session?: string } }>;

/** Serves either WHIP (RFC 9725) or WHEP. The two differ only in the direction of media. */
export const whipRoutes: FastifyPluginAsyncTypebox<{
  protocol: Protocol;
  service: Service;
  authorizer: JoinAuthorizer;
  iceServers(leg: string): IceServer[];
}> = async (app, { protocol, service, authorizer, iceServers }) => {
  const { name, permission } = protocol;
  const title = name === 'whip' ? 'Whip' : 'Whep';
  const endpoint = `/${name}/:room`;
  const session = `${endpoint}/:session`;
  const sessions = new WhipSessions(protocol, service, authorizer);
  const limits = new WeakMap<RoomRecord, RequestLimit>();
  const config = { public: true, anyOrigin: true };
  const hidden = { config, schema: { hide: true } };

  async function authorize(
    { params: { room, session: secret }, headers }: Request,
    step: 'authorizeNewLeg' | 'authorizeExistingLeg',
  ): Promise<Grant> {
    const leg = secret === undefined ? undefined : { way: name, secret };
    const grant = await authorizer[step]({ room, token: presentedToken(headers), headers, leg });
    authorizer.require(grant, permission);
    return grant;
  }

  function throttle({ params, body }: Request, reply: FastifyReply): void {
    const room = service.rooms.record(params.room);
    const limit = limits.get(room) ?? new RequestLimit(PER_SECOND, BURST);
    limits.set(room, limit);
    if (limit.admit(Buffer.isBuffer(body) ? body.length : 0)) return;
    reply.header('retry-after', 1);
    throw new HttpRefusal(429, `This room takes ${PER_SECOND} such requests a second.`);
  }

  app.removeAllContentTypeParsers();
  app.addContentTypeParser('*', { parseAs: 'buffer' }, async (_: unknown, body: Buffer) => body);
  // Any origin is allowed. Tokens travel in a header, never in a cookie, so another site gains nothing by a
  // request.
  app.addHook('onSend', async (_, reply) => {
    reply.header('access-control-allow-origin', '*');
    reply.header(
      'access-control-expose-headers',
      'Location, Link, ETag, Accept-Patch, Accept-Post, Retry-After',
    );
    if (reply.statusCode === 401) reply.header('www-authenticate', 'Bearer');
  });

  for (const [url, methods, accept] of [
    [endpoint, ['POST'], { 'accept-post': SDP }],
    [session, ['PATCH', 'DELETE'], { 'accept-patch': FRAGMENT }],
  ] as const) {
    const allow = ['OPTIONS', 'GET', 'HEAD', ...methods].join(', ');
    app.options(url, hidden, (_, reply) =>
      reply
        .headers({ ...accept, allow, 'access-control-allow-methods': allow, 'access-control-max-age': 7200 })
        .header('access-control-allow-headers', 'Authorization, Content-Type, If-Match')
        .send(),
    );
    app.route({
      ...hidden,
      url,
      method: ['POST', 'PUT', 'PATCH', 'DELETE'].filter((method) => !allow.includes(method)),
      handler: (_, reply) => {
        reply.header('allow', allow);
        throw new HttpRefusal(405, `This URL takes ${allow}.`);
      },
    });
  }

  app.get(endpoint, { config, schema: { hide: true, params: RoomParams } }, async (request, reply) => {
    service.rooms.record((await authorize(request, 'authorizeNewLeg')).room);
    return reply.code(204).send();
  });

  app.get(session, { config, schema: { hide: true, params: inSession } }, async (request, reply) => {
    sessions.etag((await authorize(request, 'authorizeExistingLeg')).room, request.params.session);
    return reply.code(204).send();
  });

  app.post(
    endpoint,
    {
      config,
      ...operation('joining', `create${title}Session`, `Send an offer, as ${SDP}, to ${permission}`, {
        params: RoomParams,
        response: { 201: text("The answer. `Location` is the session's URL.", SDP) },
      }),
    },
    async (request, reply) => {
      const grant = await authorize(request, 'authorizeNewLeg');
      throttle(request, reply);
      const token = presentedToken(request.headers);
      const { id, secret, answer, etag } = await sessions.create(grant, token, bodyOf(request, SDP));
      const location = `/${name}/${grant.room}/${secret}`;
      const links = iceServers(id).map(iceServerLink);
      if (links.length > 0) reply.header('link', links);
      return reply.code(201).headers({ location, etag, 'accept-patch': FRAGMENT }).type(SDP).send(answer);
    },
  );

  app.patch(
    session,
    {
      config,
      ...operation('joining', `update${title}Session`, `Trickle candidates or restart ICE, as ${FRAGMENT}`, {
        params: inSession,
        response: { 200: text('ICE has restarted.', FRAGMENT), 204: empty('The candidates were taken.') },
      }),
    },
    async (request, reply) => {
      const grant = await authorize(request, 'authorizeExistingLeg');
      const secret = request.params.session;
      const etag = sessions.etag(grant.room, secret);
      throttle(request, reply);
      const body = bodyOf(request, FRAGMENT);
      checkPrecondition(request.headers['if-match'], etag);
      const fragment = await sessions.patch(grant, secret, body);
      if (fragment === undefined) return reply.code(204).send(null);
      return reply.header('etag', sessions.etag(grant.room, secret)).type(FRAGMENT).send(fragment);
    },
  );

  app.delete(
    session,
    {
      config,
      ...operation('joining', `delete${title}Session`, 'End a session', {
        params: inSession,
        response: { 200: Type.Unknown({ description: 'Done. There is no body.' }) },
      }),
    },
    async (request, reply) => {
      await sessions.delete((await authorize(request, 'authorizeExistingLeg')).room, request.params.session);
      return reply.code(200).send(undefined);
    },
  );
};

function bodyOf({ headers, body }: FastifyRequest, type: string): string {
  if (headers['content-type']?.split(';')[0]?.trim().toLowerCase() !== type) {
    throw new HttpRefusal(415, `The body must be sent with "Content-Type: ${type}".`);
  }
  if (!Buffer.isBuffer(body)) return '';
  // Invalid UTF-8 is tolerated: the parts of SDP that Weir reads are ASCII, so a name in a legacy code page
  // does no harm.
  const encoding = body[0] === 0xff ? 'utf-16le' : body[0] === 0xfe ? 'utf-16be' : 'utf-8';
  return new TextDecoder(encoding).decode(body);
}

/**
 * Checks `If-Match` against the session's ETag (RFC 9725 §4.3). Some clients quote the asterisk, as the RFC's
 * example does.
 */
function checkPrecondition(ifMatch: string | undefined, etag: string): void {
  if (ifMatch === undefined)
    throw new HttpRefusal(428, "Send If-Match: the session's ETag, or * to restart ICE.");
  if (!ifMatch.split(',').some((tag) => ['*', '"*"', etag].includes(tag.trim()))) {
    throw new HttpRefusal(412, 'If-Match does not name the present ICE session.');
  }
}
