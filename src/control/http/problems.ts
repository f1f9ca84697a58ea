import { STATUS_CODES } from 'node:http';
import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify';
import { Refusal, type RefusalKind } from '../../base/refusal.ts';
import { type Problem, ProblemSchema } from '../schemas.ts';

const PROBLEM_TYPE = 'application/problem+json';

const STATUS: Record<RefusalKind, number> = {
  invalid: 400,
  forbidden: 403,
  'not-found': 404,
  conflict: 409,
  exhausted: 503,
};

/** The part of a route's `response` schema that describes its errors. */
export const PROBLEMS = {
  default: { description: 'An error (RFC 9457).', content: { [PROBLEM_TYPE]: { schema: ProblemSchema } } },
};

export function sendProblem(reply: FastifyReply, status: number, detail: string): FastifyReply {
  const problem: Problem = { title: STATUS_CODES[status] ?? 'Error', status, detail };
  return reply.code(status).type(PROBLEM_TYPE).send(JSON.stringify(problem));
}

export function sendError(error: FastifyError, request: FastifyRequest, reply: FastifyReply): FastifyReply {
  if (error instanceof Refusal) return sendProblem(reply, STATUS[error.kind], error.message);
  if (error.code === 'FST_ERR_CTP_BODY_TOO_LARGE') {
    const { bodyLimit } = request.routeOptions;
    return sendProblem(reply, 413, `The body is over the limit of ${bodyLimit} bytes (--max-body-bytes).`);
  }
  if (error.code === 'FST_ERR_CTP_INVALID_MEDIA_TYPE') {
    return sendProblem(reply, 415, 'The body must be JSON, sent with "Content-Type: application/json".');
  }
  if (error.statusCode && error.statusCode < 500) return sendProblem(reply, error.statusCode, error.message);
  request.log.error({ err: error, route: request.routeOptions.url }, 'A request failed');
  return sendProblem(reply, 500, `Weir failed. Its log has the cause, under request ${request.id}.`);
}
