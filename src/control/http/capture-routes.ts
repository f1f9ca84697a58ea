import { Readable } from 'node:stream';
import type { FastifyPluginAsyncTypebox } from '@fastify/type-provider-typebox';
import Type from 'typebox';
import { isWildcard } from '../../transport/networks.ts';
import { CLOSED, LegParams } from '../schemas.ts';
import { LegCapture } from '../service/captures.ts';
import type { Service } from '../service/service.ts';
import type { Settings } from '../settings.ts';
import { operation } from './openapi.ts';

const PCAP = 'application/vnd.tcpdump.pcap';
const MIB = 1024 * 1024;
const DEFAULTS = { seconds: 10, packets: 100_000, bytes: 16 * MIB };
/** How long after a capture's time is up its client may go on reading, in ms. */
const READ_TIMEOUT = 120_000;

const limit = (name: keyof typeof DEFAULTS, what: string, minimum: number, maximum: number) =>
  Type.Optional(Type.Integer({ minimum, maximum, description: `${what} Default ${DEFAULTS[name]}.` }));

const querystring = Type.Object(
  {
    seconds: limit('seconds', 'Longest time.', 1, 300),
    packets: limit('packets', 'Most packets.', 1, 1_000_000),
    bytes: limit('bytes', 'Largest file.', 1024, 64 * MIB),
  },
  CLOSED,
);
const File = {
  description: 'Sent as it grows, until a limit is reached or the leg ends.',
  content: { [PCAP]: { schema: Type.Unknown({ type: 'string', format: 'binary' }) } },
};

export const captureRoutes: FastifyPluginAsyncTypebox<
  Pick<Service, 'rooms'> & { settings: Settings }
> = async (app, { rooms, settings: { mediaAddress, announce } }) => {
  const address = isWildcard(mediaAddress) ? announce : mediaAddress;
  app.get(
    '/v1/rooms/:room/legs/:leg/capture',
    {
      exposeHeadRoute: false,
      ...operation('legs', 'captureLeg', "Record a leg's RTP and RTCP, decrypted, as a pcap file", {
        params: LegParams,
        querystring,
        response: { 200: File },
      }),
    },
    async ({ params, query, log, ip }, reply) => {
      const limits = { ...DEFAULTS, ...query };
      const capture = new LegCapture(rooms.record(params.room), params.leg, { ...limits, address });
      await capture.start();
      log.info({ ...params, ...limits, reader: ip }, 'Capturing a leg');

      const cutOff = setTimeout(() => reply.raw.destroy(), limits.seconds * 1000 + READ_TIMEOUT).unref();
      const discard = (): void => {
        clearTimeout(cutOff);
        capture.discard();
      };
      if (reply.raw.destroyed) discard();
      else reply.raw.once('close', discard);
      return reply
        .type(PCAP)
        .header('cache-control', 'no-store')
        .header('content-disposition', 'attachment; filename="leg.pcap"')
        .send(Readable.from(capture.chunks(), { objectMode: false }));
    },
  );
};
