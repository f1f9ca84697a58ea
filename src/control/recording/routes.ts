import type { FastifyPluginAsyncTypebox } from '@fastify/type-provider-typebox';
import Type from 'typebox';
import { Refusal } from '../../base/refusal.ts';
import { NO_CONTENT, operation } from '../http/openapi.ts';
import { sendProblem } from '../http/problems.ts';
import { IdText, pageOf } from '../schemas.ts';
import type { Recordings } from './recordings.ts';
import { NewRecordingSchema, RecordingQuerySchema, RecordingSchema } from './schemas.ts';

const params = Type.Object({ id: IdText() });
const binary = { schema: Type.Unknown({ type: 'string', format: 'binary' }) };
const content = { 'video/webm': binary, 'video/x-matroska': binary };

export const recordingRoutes: FastifyPluginAsyncTypebox<{ recordings: Recordings }> = async (
  app,
  { recordings },
) => {
  app.post(
    '/v1/recordings',
    operation('recordings', 'createRecording', 'Start to record a room', {
      body: NewRecordingSchema,
      response: { 201: RecordingSchema },
    }),
    async ({ body }, reply) => {
      const recording = await recordings.start(body);
      return reply.code(201).header('location', `/v1/recordings/${recording.id}`).send(recording);
    },
  );

  app.get(
    '/v1/recordings',
    operation('recordings', 'listRecordings', 'List recordings', {
      querystring: RecordingQuerySchema,
      response: { 200: pageOf(RecordingSchema) },
    }),
    ({ query }) => recordings.list(query),
  );

  app.get(
    '/v1/recordings/:id',
    operation('recordings', 'getRecording', 'Read a recording', {
      params,
      response: { 200: RecordingSchema },
    }),
    ({ params }) => recordings.get(params.id),
  );

  app.post(
    '/v1/recordings/:id/stop',
    operation('recordings', 'stopRecording', 'Stop a recording, and complete its files', {
      params,
      response: { 200: RecordingSchema },
    }),
    ({ params }) => recordings.stop(params.id),
  );

  app.delete(
    '/v1/recordings/:id',
    operation('recordings', 'deleteRecording', 'Stop a recording, and remove its files', {
      params,
      response: NO_CONTENT,
    }),
    async ({ params }, reply) => {
      await recordings.delete(params.id);
      return reply.code(204).send(null);
    },
  );

  app.route({
    method: ['GET', 'HEAD'],
    url: '/v1/recordings/:id/files/:file',
    ...operation('recordings', 'getRecordingFile', "Download one of a recording's files", {
      params: Type.Object({ id: IdText(), file: IdText() }),
      response: {
        200: { description: 'The file, or as much of it as is written.', content },
        206: { description: 'The bytes that the `Range` header asked for.', content },
      },
    }),
    async handler({ params: { id, file: name }, headers, method }, reply) {
      const file = await recordings.openFile(id, name);
      if (!file) throw new Refusal('not-found', `There is no file "${name}" in a recording "${id}".`);
      const { size } = await file.stat();
      // A file has no validator, because it changes while it is written, so no If-Range can match.
      const range = headers['if-range'] === undefined ? parseRange(headers.range, size) : undefined;
      const { start, end } = range ?? { start: 0, end: size - 1 };
      const hasBody = start <= end && method === 'GET';
      if (!hasBody) await file.close();
      if (range && start > end)
        return sendProblem(
          reply.header('content-range', `bytes */${size}`),
          416,
          `The file has ${size} bytes.`,
        );
      if (range) reply.code(206).header('content-range', `bytes ${start}-${end}/${size}`);
      return reply
        .type(name.endsWith('.webm') ? 'video/webm' : 'video/x-matroska')
        .headers({ 'accept-ranges': 'bytes', 'cache-control': 'no-store', 'content-length': end + 1 - start })
        .send(hasBody ? file.createReadStream({ start, end }) : undefined);
    },
  });
};

/**
 * Reads a request for one range of bytes (RFC 9110 §14.1.2). Anything else is ignored, as §14.2 allows.
 * A range that lies outside the file has a `start` above its `end`.
 */
function parseRange(header: string | undefined, size: number): { start: number; end: number } | undefined {
  const [, first, last] = /^bytes=(\d*)-(\d*)$/i.exec(header ?? '') ?? [];
  if (!first) return last ? { start: Math.max(0, size - Number(last)), end: size - 1 } : undefined;
  if (last && Number(last) < Number(first)) return undefined;
  return { start: Number(first), end: Math.min(last ? Number(last) : size, size - 1) };
}
