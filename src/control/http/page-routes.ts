import { readdir, readFile } from 'node:fs/promises';
import { extname } from 'node:path';
import type { FastifyPluginAsync, FastifyReply } from 'fastify';

const ROOT = new URL('../../web/', import.meta.url);

const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
};

const PAGES = { '/': 'conference/index.html', '/operator': 'operator/index.html' };

/**
 * The pages' Content Security Policy. It requires Trusted Types and defines no policy, so no string can
 * become markup.
 */
const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');

/** Serves the conference and operator pages, with their modules and those of the client library. */
export const pageRoutes: FastifyPluginAsync = async (app) => {
  const options = { config: { public: true }, schema: { hide: true } };
  const files = new Set(await readdir(ROOT, { recursive: true }).catch(() => []));

  async function send(reply: FastifyReply, path: string): Promise<FastifyReply> {
    const type = files.has(path) && TYPES[extname(path)];
    if (!type) {
      reply.callNotFound();
      return reply;
    }
    return reply
      .headers({
        'content-security-policy': POLICY,
        'x-content-type-options': 'nosniff',
        'referrer-policy': 'same-origin',
        'cache-control': 'no-cache',
      })
      .type(type)
      .send(await readFile(new URL(path, ROOT)));
  }

  for (const [url, path] of Object.entries(PAGES)) app.get(url, options, (_, reply) => send(reply, path));
  app.get<{ Params: { '*': string } }>('/web/*', options, ({ params }, reply) => send(reply, params['*']));
};
